"""A Fourier preconditioner, for an operator and a transform that are nearly convolutions.

The normal equations are then nearly diagonal in Fourier space, once the weights are replaced by
typical ones. Scaling by the true diagonal on both sides puts back where the weights differ.
"""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.channels import may_be_channels
from jflex.core.inputs import Shape
from jflex.core.mesh import Devices
from jflex.core.numerics import divide, filtered, frequencies_of, like, reciprocal, times, typical
from jflex.methods.diagonal import FitDiagonal
from jflex.methods.objective import Objective


class Circulant(eqx.Module):
    """The spectrum of AᴴA on a periodic grid, with what is needed to follow the weights."""

    spectrum: Array  # of a real x, only the half that `rfftn` keeps
    mean: Array
    coverage: Array | None  # the fit's diagonal if all data that count had weight 1
    grid: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Objective) -> Self | None:
        """None unless both the operator and the transform have a spectrum."""
        problem, shape = objective.problem, objective.A.in_shape
        if objective.null is None or problem.over_reals:
            return None
        s = jax.eval_shape(lambda: problem.transform(problem.x0).real)
        spectrum_of = functools.partial(problem.transform.gram_spectrum, shape=shape)
        penalty = jax.eval_shape(lambda s: spectrum_of(s, frequencies_of(shape, s)), s)
        spectrum = None if penalty is None else problem.unweighted.gram_spectrum()
        if spectrum is None:
            return None
        spectrum = like(spectrum, problem.b.real)
        grid = tuple(max(sizes) for sizes in zip(spectrum.shape, shape, strict=True))
        axes = tuple(i for i in range(len(shape)) if max(spectrum.shape[i], penalty.shape[i]) > 1)
        sliced = len(axes) == 3 == len(shape) and spectrum.shape[0] == 1
        if sliced and not may_be_channels(shape[0]):
            axes = axes[1:]  # only the penalty joins the slices, and its diagonal will do for that
        if not 1 <= len(axes) <= 3:
            return None
        last = spectrum.shape[axes[-1]]
        kept = last if jnp.iscomplexobj(problem.x0) else last // 2 + 1
        half = jax.lax.slice_in_dim(spectrum, 0, kept, axis=axes[-1])
        return cls(half, spectrum.mean(), _coverage(objective), grid, axes)

    def local_weights(self, fit_diagonal: Array) -> Array:
        """The mean weight of the data that depend on each unknown, leaving out those of weight 0.

        Dividing by the coverage keeps unknowns with few data, such as those past the frame, from
        getting long steps.
        """
        if self.coverage is None:
            return jnp.ones_like(self.mean)
        weighted, even = (d + 0.01 * d.mean() for d in (fit_diagonal, self.coverage))
        return weighted / even

    def solve(
        self,
        objective: Objective,
        residual: Array,
        local: Array,
        weights: Array,
        lam: Array,
        diagonal: Array,
    ) -> Array:
        """Roughly, the solution of the normal equations that have this diagonal."""
        real, grid = not jnp.iscomplexobj(residual), [self.grid[i] for i in self.axes]
        frequencies = frequencies_of(self.grid, residual, self.axes[-1] if real else None)
        # Along an axis that is not transformed, the frequency ¼ gives differences their mean gain.
        frequencies = tuple(
            line if i in self.axes else jnp.full((1,) * line.ndim, 0.25, line.dtype)
            for i, line in enumerate(frequencies)
        )
        penalty = objective.transform.gram_spectrum(weights, frequencies, residual.shape)
        assert penalty is not None
        # Where neither term holds a frequency down, inverting would only raise the noise.
        floor = jnp.where(lam > 0, 1e-3, 1) * self.mean
        spectrum = typical(local) * (self.spectrum + floor) + lam * penalty
        level = typical(local) * 2 * self.mean + lam * penalty.mean()
        scale = jnp.sqrt(divide(jnp.broadcast_to(level, residual.shape), diagonal))

        solve = functools.partial(filtered, grid=grid, axes=self.axes)
        arguments = times(scale, residual), reciprocal(spectrum)
        devices = Devices.of(residual)
        if 0 not in self.axes and devices.divide(len(residual)):  # XLA would gather an FFT's input
            return times(scale, devices.each(solve, *arguments))
        return times(scale, solve(*arguments))


def _coverage(objective: Objective) -> Array | None:
    problem = objective.problem
    if problem.weights is None and problem.noise is None:
        return None
    even = dataclasses.replace(problem, A=problem.unweighted, weights=None, noise=None)
    even = even if problem.weights is None else even.weighted(problem.weights > 0)
    return FitDiagonal.of(Objective(even, objective.null)).under(objective, None)
