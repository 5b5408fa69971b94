"""The projected problem, as the rules for λ see it."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import matmul, norm
from jflex.krylov.tikhonov import Spectrum, Tikhonov

Affine = tuple[Array, Array]  # (M, d), standing for y ↦ My − d


class Probe(eqx.Module):
    """A second problem, whose solution y gives the degrees of freedom as base + row · y."""

    problem: Tikhonov
    row: Array
    base: Array
    power: float = eqx.field(static=True)  # of GCV's denominator


class Projected(eqx.Module):
    """The small problem of one step, as a function of λ. It may gain fields and methods.

    Attributes:
        step: The number of this step, counting from 1.
        data_norm: ‖b‖.
        data_size: The number of data that `degrees_of_freedom` counts against.
    """

    step: Array
    data_norm: Array
    data_size: Array
    _problem: Tikhonov
    _misfit: Affine | None = None  # Ax − b, if that is not what `_problem` minimises
    _error: Affine | None = None  # x − x_true, up to a part that does not depend on y
    _probe: Probe | None = None  # if the trace is that of the full problem
    _least_target: Array | None = None  # a residual norm that this step should not aim below
    _frozen: bool = eqx.field(static=True, default=False)

    @property
    def scale(self) -> Array:
        """A λ large enough to damp every direction of the subspace by half or more."""
        length = norm(self._problem.matrix)
        # A λ that underflowed would pass for none at all, so it fails as an overflow does.
        return jnp.where((length > 0) & (length**2 == 0), jnp.inf, length**2)

    def residual_norm(self, lam: Array) -> Array:
        """‖Ax − b‖ for the iterate that this λ gives."""
        if self._misfit is None:
            return self._solver(self._problem).residual_norm(lam)
        return self._length(self._misfit, lam)

    def degrees_of_freedom(self, lam: Array) -> Array:
        """The trace of the matrix that maps the data to their fit."""
        if self._probe is None:
            return self._solver(self._problem).trace(lam)
        y = self._solver(self._probe.problem).solution(lam)
        return (self._probe.base + matmul(self._probe.row, y)).real

    def _solver(self, problem: Tikhonov) -> Tikhonov | Spectrum:
        return problem.spectrum if self._frozen else problem

    def _length(self, affine: Affine, lam: Array) -> Array:
        return norm(matmul(affine[0], self._solver(self._problem).solution(lam)) - affine[1])

    def _freeze(self) -> Self:
        """A copy for searching: cheap to evaluate, and differentiable in λ alone."""
        return dataclasses.replace(lax.stop_gradient(self), _frozen=True)
