"""When to stop."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import as_count, as_nonnegative
from jflex.core.numerics import eps
from jflex.core.solution import History


class StopContext(eqx.Module):
    """What a stopping rule sees after a step. It may gain fields.

    Attributes:
        step: The number of steps taken. The latest entry of each array is at `step - 1`.
        history: The history so far. Later entries mean nothing.
        change: ‖xₖ − xₖ₋₁‖ / ‖xₖ‖ for each step so far.
        target: The residual norm that the rule for λ aims at, or zero if there is none.
        contrast: ‖x − mean x‖ / ‖x‖ for the latest x. A change is to be judged against this,
            or an offset in x would make any change look small.
        gap: The latest `Iterate.gap`.
    """

    step: Array
    history: History
    change: Array
    target: Array
    contrast: Array | float = 1.0
    gap: Array | float = 0.0


class StoppingRule(eqx.Module):
    """Ends a solve as CONVERGED. To write your own, subclass this and define `should_stop`."""

    @abc.abstractmethod
    def should_stop(self, context: StopContext) -> Array:
        """Whether the step just taken is the last."""


class Never(StoppingRule):
    """What `stop=None` stands for."""

    def should_stop(self, context: StopContext) -> Array:
        return jnp.array(False)


class After(StoppingRule):
    """Stop after this many steps."""

    steps: int = eqx.field(static=True)

    def should_stop(self, context: StopContext) -> Array:
        return context.step >= self.steps


class SmallChange(StoppingRule):
    """Stop once x has settled, and the rule for λ has reached its target if it has one.

    Args:
        tolerance: The largest ‖xₖ − xₖ₋₁‖ / ‖xₖ − mean xₖ‖ that counts as settled. Changes of a
            few rounding units always do.
        patience: How many steps in a row must be that small.
    """

    tolerance: Array
    patience: int = eqx.field(static=True)

    def __init__(self, tolerance: ArrayLike, *, patience: int = 3) -> None:
        self.tolerance = as_nonnegative("tolerance", tolerance)
        self.patience = as_count("patience", patience)

    def should_stop(self, context: StopContext) -> Array:
        back = jnp.arange(1, self.patience + 1, dtype=context.step.dtype)
        recent = context.change[jnp.maximum(context.step - back, 0)]
        bound = jnp.maximum(self.tolerance, 8 * eps(recent)) * context.contrast
        settled = (context.step >= self.patience) & (recent <= bound.clip(eps(recent))).all()
        residual_norm = context.history.residual_norm[context.step - 1]
        return settled & ~short_of(context.target, residual_norm)


class Minimised(StoppingRule):
    """Stop once x has settled and the objective is near its minimum. A slow method also takes small
    steps, so small steps alone are not enough."""

    settled: StoppingRule
    # The gap is a bound of first order, so the true one is nearer to its square.
    largest_gap: float = eqx.field(default=1e-2, static=True)

    def should_stop(self, context: StopContext) -> Array:
        return self.settled.should_stop(context) & (context.gap <= self.largest_gap)


class SmallResidual(StoppingRule):
    """Stop at the first step with a small enough ‖Ax − b‖.

    Args:
        residual_norm: How small. The default is the target of `Discrepancy` or `Secant`.
    """

    residual_norm: Array | None

    def __init__(self, residual_norm: ArrayLike | None = None) -> None:
        given = residual_norm is not None
        self.residual_norm = as_nonnegative("residual_norm", residual_norm) if given else None

    def should_stop(self, context: StopContext) -> Array:
        bound = context.target if self.residual_norm is None else self.residual_norm
        residual_norm = context.history.residual_norm[context.step - 1]
        return residual_norm <= bound * (1 + eps(bound) ** 0.5)  # a root may round either way


def short_of(target: Array, residual_norm: Array) -> Array:
    """Whether there is a target, and the residual is still above it by more than 0.1%."""
    return (target > 0) & (residual_norm > 1.001 * target)
