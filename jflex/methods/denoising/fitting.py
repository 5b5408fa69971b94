"""The least-squares step between two passes of a denoiser: min ‖√W (Ax − b)‖² + μ‖x − z‖²."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.inputs import Shape
from jflex.core.mesh import varying
from jflex.core.numerics import divide, filtered, inner, like, normalise, reciprocal, times, typical
from jflex.methods.diagonal import FitDiagonal
from jflex.methods.objective import Objective
from jflex.posing.problem import Problem

_STEPS = 4  # the fit need not be exact, since the next one goes on from it
_FLOOR = 0.03  # of the mean: a convolution that is only near AᴴA is no guide where it is this weak


class Fit(eqx.Module):
    """What is known of AᴴA: its diagonal, and the spectrum of a convolution near it."""

    diagonal: FitDiagonal
    spectrum: Array | None  # of a real x, only the half that `rfftn` keeps
    mean: Array | None
    even: Array | None  # the diagonal with no weights
    grid: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)
    exact: bool = eqx.field(static=True)  # whether AᴴWA is that convolution

    @classmethod
    def of(cls, problem: Problem) -> Self:
        A, x = problem.unweighted, problem.x0
        diagonal = FitDiagonal.of(Objective(problem, None))
        spectrum = None if problem.over_reals else A.gram_spectrum()
        axes = () if spectrum is None else tuple(i for i, n in enumerate(spectrum.shape) if n > 1)
        if spectrum is None or not 1 <= len(axes) <= 3:
            return cls(diagonal, None, None, None, (), (), False)
        grid, half = tuple(spectrum.shape[i] for i in axes), like(spectrum, x.real)
        if not jnp.iscomplexobj(x):
            half = lax.slice_in_dim(half, 0, grid[-1] // 2 + 1, axis=axes[-1])
        plain = problem.weights is None and problem.noise is None
        even = None if plain else A.gram_diagonal(jnp.ones_like(problem.b.real))
        exact = plain and A.periodic_kernel() is not None and x.shape == problem.b.shape
        exact &= grid == tuple(x.shape[i] for i in axes)
        return cls(diagonal, half, like(spectrum, half).mean(), even, grid, axes, exact)

    def correction(
        self, problem: Problem, residual: Array, weights: Array, mu: Array, last: Array
    ) -> Array:
        """x − z, given b − Az. It takes a few steps of flexible conjugate gradients (Notay, 2000),
        of which the first is along the `last` correction. A periodic blur needs only a division."""
        inverse = self._inverse(problem, weights, mu)
        slope, size = normalise(like(problem.A.adjoint(times(weights, residual)), last))
        if self.exact:
            return times(size, inverse(slope))

        def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
            d, slope, p, Hp = carry
            z = inverse(slope)
            z -= times(jnp.where(k > 1, divide(inner(Hp, z).real, inner(Hp, p).real), 0), p)
            p = normalise(jnp.where(k == 0, last, z))[0]
            Hp = like(problem.A.adjoint(times(weights, problem.A(p))), p) + times(mu, p)
            length = divide(inner(p, slope).real, inner(p, Hp).real)
            return (d + times(length, p), slope - times(length, Hp), p, Hp), None

        zero = jnp.zeros_like(slope)
        start = varying((zero, slope, zero, zero), problem)
        return times(size, lax.scan(step, start, jnp.arange(_STEPS + 1))[0][0])

    def _inverse(self, problem: Problem, weights: Array, mu: Array) -> Callable[[Array], Array]:
        """The preconditioner: a division in Fourier space, or failing that by the diagonal."""
        changed = None if problem.noise is None else weights
        diagonal = self.diagonal.under(Objective(problem, None), changed) / 2
        if self.spectrum is None or self.mean is None:
            return lambda v: divide(v, diagonal + mu)
        level, scale = like(1, mu), like(1, mu)
        if self.even is not None:
            even = jnp.broadcast_to(like(self.even, mu), diagonal.shape)
            local = (diagonal + 0.01 * diagonal.mean()) / (even + 0.01 * even.mean())
            level = typical(local)
            scale = jnp.sqrt((level * self.mean + mu) / (local * self.mean + mu))
        floor = 0 if self.exact else _FLOOR * self.mean
        gain = reciprocal(level * (self.spectrum + floor) + mu)
        return lambda v: times(scale, filtered(times(scale, v), gain, self.grid, self.axes))
