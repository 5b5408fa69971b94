"""Rules that know the size of the noise."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.inputs import as_nonnegative, as_positive
from jflex.core.numerics import divide, eps, like, norm
from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.base import MethodTraits, Rule, steadied
from jflex.rules.stopping import SmallResidual, StoppingRule


class NoiseRule(Rule):
    """Aims the residual norm at safety · ‖e‖."""

    noise_norm: Array | None
    noise_level: Array | None
    safety: Array

    def _set(self, noise_norm: Any, noise_level: Any, safety: Any) -> None:
        if (relative := noise_level is not None) == (noise_norm is not None):
            raise ValueError(
                "Give exactly one of noise_norm (‖e‖) and noise_level (‖e‖ / ‖b‖). "
                "If you know neither, pass lam=None to solve."
            )
        self.noise_norm = None if relative else as_nonnegative("noise_norm", noise_norm)
        self.noise_level = as_nonnegative("noise_level", noise_level) if relative else None
        self.safety = as_positive("safety", safety)

    def target(self, data_norm: Array) -> Array:
        if self.noise_level is not None:
            return self.safety * self.noise_level * data_norm
        assert self.noise_norm is not None
        return self.safety * self.noise_norm

    def prepared_for(self, problem: Problem, method: MethodTraits) -> Rule:
        if not method.recycles:
            return self
        # A noise model's residual norm is not in the units of b.
        rule = self if problem.noise else Gradual(self, norm(problem.centred()[1]))
        return steadied(rule, problem)

    def default_stop(self) -> StoppingRule:
        return SmallResidual()


class Discrepancy(NoiseRule):
    """Morozov's discrepancy principle: at each step, the λ for which ‖Ax − b‖ = safety · ‖e‖.

    λ is zero until the subspace can fit the data that well. Below 0.5% of noise, `MMGKS` aims
    at a larger residual in its first few dozen steps, which speeds it up.

    Args:
        noise_norm: ‖e‖. For noise of standard deviation σ in each of m data, this is σ √m.
            With `weights` it is ‖√w e‖, in which a datum of weight 0 does not count.
        noise_level: ‖e‖ / ‖b‖, instead of `noise_norm`.
        safety: The paper's η.
    """

    def __init__(
        self,
        noise_norm: ArrayLike | None = None,
        *,
        noise_level: ArrayLike | None = None,
        safety: ArrayLike = 1.01,
    ) -> None:
        self._set(noise_norm, noise_level, safety)

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return projected.root(excess, self.target(projected.data_norm)), state

    def waits(self, step: Array, floor: Array, data_norm: Array, state: PyTree) -> Array | None:
        overridden = type(self).choose is not Discrepancy.choose
        return None if overridden else floor > self.target(data_norm)


def excess(projected: Projected, lam: Array, target: Array) -> Array:
    """How far the residual norm is above its target, relative to ‖b‖."""
    return divide(projected.residual_norm(lam) - target, projected.data_norm)


class Secant(NoiseRule):
    """The secant update of Chung and Gazzola (2019): λ meets the discrepancy over several steps.

    With r₀ and r the residual norms at zero and at this step's λ, the next step uses
    λ · |(safety · ‖e‖ − r₀) / (r − r₀)|.

    Args:
        noise_norm: ‖e‖.
        noise_level: ‖e‖ / ‖b‖, instead of `noise_norm`.
        safety: The paper's η.
        initial: The first λ; IR Tools uses 1. The default is taken from the first projected
            problem, so that units do not matter.
    """

    initial: Array | None

    def __init__(
        self,
        noise_norm: ArrayLike | None = None,
        *,
        noise_level: ArrayLike | None = None,
        safety: ArrayLike = 1.01,
        initial: ArrayLike | None = None,
    ) -> None:
        self._set(noise_norm, noise_level, safety)
        self.initial = None if initial is None else as_positive("initial", initial)

    def init(self) -> PyTree:
        return jnp.zeros(()) if self.initial is None else self.initial

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        target, scale = self.target(projected.data_norm), projected.scale
        lam = jnp.where(state > 0, state, scale * divide(target, projected.data_norm))
        floor = projected.residual_norm(jnp.zeros_like(lam))
        rise = projected.residual_norm(lam) - floor
        # If the rise is below rounding, all that is known is that λ is too small.
        rise = jnp.maximum(jnp.abs(rise), eps(lam) * floor)
        factor = divide(jnp.abs(target - floor), rise)
        return lam, jnp.minimum(lam * factor, scale / eps(lam))


class Gradual(Rule):
    """A `NoiseRule` that comes down to a very small target from a larger one.

    Under 0.5% of noise, λ is so small that the penalty hardly moves x. Aiming at 4% of the signal
    at first, and 0.1% by step 40, reaches the same minimiser in far fewer steps.
    """

    rule: NoiseRule
    signal_norm: Array

    def init(self) -> PyTree:
        return self.rule.init()

    def target(self, data_norm: Array) -> Array:
        return self.rule.target(data_norm)

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        target = self.target(projected.data_norm)
        early = 0.04 * self.signal_norm * jnp.exp(-((like(projected.step - 1, target) / 20) ** 2))
        aim = jnp.where(target < 0.0049 * self.signal_norm, jnp.maximum(target, early), target)
        eased = eqx.tree_at(
            lambda rule: (rule.noise_norm, rule.noise_level),
            self.rule,
            (aim / self.rule.safety, None),
            is_leaf=lambda node: node is None,
        )
        return eased.choose(projected, state)
