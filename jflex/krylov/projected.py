"""The projected problem, as the rules for λ see it."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.numerics import like, matmul, norm
from jflex.krylov import search
from jflex.krylov.tikhonov import Spectrum, Tikhonov

Solver = Tikhonov | Spectrum


class Curve(eqx.Module):
    """A function of λ, read off a small Tikhonov problem: `read(solver, λ, *arrays)`."""

    read: Callable[..., Array] = eqx.field(static=True)
    solver: Solver
    arrays: tuple[Array, ...] = ()

    def __call__(self, lam: Array) -> Array:
        return self.read(self.solver, lam, *self.arrays)


def misfit(solver: Solver, lam: Array) -> Array:
    """The residual norm that the small problem itself minimises."""
    return solver.residual_norm(lam)


def trace(solver: Solver, lam: Array) -> Array:
    """The trace of the small problem's influence matrix."""
    return solver.trace(lam)


def length(solver: Solver, lam: Array, matrix: Array, shift: Array) -> Array:
    """‖matrix y − shift‖, for the small problem's solution y."""
    return norm(matmul(matrix, solver.solution(lam)) - shift)


def no_distance(solver: Solver, lam: Array) -> Array:
    """Stands for a distance that the rule did not ask for."""
    raise ValueError(
        "projected.distance has nothing to measure from. Return that x from the rule's "
        "reference_solution()."
    )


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
    _small: Tikhonov
    _curves: tuple[Curve, Curve, Curve]  # the residual norm, degrees of freedom and distance

    @property
    def scale(self) -> Array:
        """A λ large enough to damp every direction of the subspace by half or more."""
        size = norm(self._small.matrix)
        # A λ that underflowed would pass for none at all, so it fails as an overflow does.
        return jnp.where((size > 0) & (size**2 == 0), jnp.inf, size**2)

    def residual_norm(self, lam: Array) -> Array:
        """‖Ax − b‖ for the iterate that this λ gives."""
        return self._curves[0](lam)

    def degrees_of_freedom(self, lam: Array) -> Array:
        """The trace of the matrix that maps the data to their fit.

        With `MMGKS` it counts only this step's few directions, unless the rule `needs_trace`.
        """
        return self._curves[1](lam)

    def distance(self, lam: Array) -> Array:
        """The distance of that iterate from the rule's `reference_solution`, leaving out a part
        that no λ can change."""
        return self._curves[2](lam)

    def least_singular_value(self) -> Array:
        """The least singular value of the projected operator that is not zero."""
        return self._small.least_singular_value()

    def minimise(self, fn: Callable[..., Array], parameter: ArrayLike | None = None) -> Array:
        """The λ at which `fn(projected, lam)` is least. It may be zero, or huge.

        The λ found is differentiable, provided that `fn` closes over nothing traced. Pass such a
        value as `parameter`, and it becomes a third argument of `fn`.
        """
        return search.find_minimum(*self._searching(fn, parameter))

    def root(self, fn: Callable[..., Array], parameter: ArrayLike | None = None) -> Array:
        """The least λ at which `fn` turns positive: zero if it starts so, and huge if it never
        does. The arguments are as for `minimise`."""
        return search.find_root(*self._searching(fn, parameter))

    def frozen(self) -> Self:
        """A copy that is cheap to evaluate many times, and differentiable in λ alone."""
        held = jax.lax.stop_gradient(self)
        return eqx.tree_at(lambda p: [c.solver for c in p._curves], held, replace_fn=_spectrum)

    def _searching(
        self, fn: Callable[..., Array], parameter: ArrayLike | None
    ) -> tuple[search.Function, Self, Array]:
        if parameter is None:
            return lambda projected, lam, _: fn(projected, lam), self, jnp.ones_like(self.data_norm)
        return fn, self, like(parameter, self.data_norm)


def _spectrum(solver: Solver) -> Spectrum:
    return solver.factors if isinstance(solver, Tikhonov) else solver
