"""ADMM's linear solve, on a periodic grid where the FFT makes it diagonal.

A is a periodic convolution with some rows left out, and so is Ψ. Putting those rows back only adds
curvature. So a step that is solved for with the periodic matrices is never too long, and it is
zero at the same x. This is the near-circulant splitting of Ryu, Ko and Won (2020).
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.inputs import Shape
from jflex.core.numerics import abs2, eps, frequencies_of, like
from jflex.posing.problem import Problem
from jflex.priors.transforms.base import AbstractTransform


class Grid(eqx.Module):
    """A and a bound on ΨᵀΨ in Fourier space, laid out as by `rfftn`."""

    transfer: Array
    roughness: Array
    strongest: Array  # the largest eigenvalue of AᵀA
    roughest: Array  # and of ΨᵀΨ
    shape: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)  # those that are transformed

    @classmethod
    def of(cls, problem: Problem, transform: AbstractTransform) -> Self:
        kernel, x = problem.unweighted.periodic_kernel(), problem.x0
        assert kernel is not None
        blurred, rough = coupled_axes(problem, transform)
        axes = tuple(sorted({*(blurred or ()), *(rough or ())})) or (x.ndim - 1,)
        shape = tuple(map(max, kernel.shape, x.shape))
        sizes = [shape[axis] if kernel.shape[axis] > 1 else 1 for axis in axes]
        if sizes[-1] == 1:  # then the transfer function is constant along the axis that is halved
            transfer = jnp.fft.fftn(like(kernel, x), sizes, axes)
        else:
            transfer = jnp.fft.rfftn(like(kernel, x), sizes, axes)
        roughness = transform.gram_bound(frequencies_of(shape, x, axes[-1]), x.shape)
        assert roughness is not None
        return cls(transfer, roughness, abs2(transfer).max(), roughness.max(), shape, axes)

    def blur(self, x: Array, frame: Shape) -> Array:
        """A x, which has the shape `frame`."""
        return self._inverse(self.transfer * self._forward(x), frame)

    def solve(self, on_Ax: Array, on_x: Array, rho: Array, others: Array) -> tuple[Array, Array]:
        """The step d for which (ρ AᵀA + others) d = Aᵀ on_Ax + on_x, and A d."""
        force = self.transfer.conj() * self._forward(on_Ax) + self._forward(on_x)
        floor = eps(rho) * self.strongest  # for frequencies that neither term holds down
        step = force * like(1 / (rho * (abs2(self.transfer) + floor) + others), force)
        step = jax.lax.optimization_barrier(step)  # or XLA works it out twice
        return self._inverse(step, on_x.shape), self._inverse(self.transfer * step, on_Ax.shape)

    def _forward(self, x: Array) -> Array:
        margins = [(0, n - size) for n, size in zip(self.shape, x.shape, strict=True)]
        return jnp.fft.rfftn(jnp.pad(x, margins), axes=self.axes)

    def _inverse(self, spectrum: Array, shape: Shape) -> Array:
        sizes = [self.shape[axis] for axis in self.axes]
        return jnp.fft.irfftn(spectrum, sizes, self.axes)[tuple(map(slice, shape))]


def coupled_axes(
    problem: Problem, transform: AbstractTransform
) -> tuple[Shape | None, Shape | None]:
    """The axes along which A mixes entries of x, and those of Ψ. None means no spectrum."""

    def spectra(x: Array) -> tuple[Array | None, Array | None]:
        bound = transform.gram_bound(frequencies_of(x.shape, x), x.shape)
        return problem.unweighted.periodic_kernel(), bound

    def long_axes(array: Array | None) -> Shape | None:
        return None if array is None else tuple(i for i, n in enumerate(array.shape) if n > 1)

    kernel, bound = jax.eval_shape(spectra, problem.x0)
    return long_axes(kernel), long_axes(bound)
