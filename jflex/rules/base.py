"""The base class of rules for λ, and plain ones: a given λ, and a limit on its changes."""

from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.stopping import SmallChange, StoppingRule


class MethodTraits(Protocol):
    """What a rule asks of a `Method`."""

    minimises: ClassVar[str | None]
    recycles: ClassVar[bool]


class Rule(eqx.Module):
    """Chooses λ at each step, from the projected problem.

    To write your own, subclass this and define `choose`. Gradients pass through whatever it
    computes. Every other method has a default.
    """

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        """This step's λ ≥ 0, and the state to pass to the next step."""
        raise ValueError(
            f"lam={type(self).__name__} does not choose λ from a projected problem. Define its "
            "choose; or call its prepared_for(problem, method), and use the rule that returns."
        )

    def init(self) -> PyTree:
        """The state for the first step: arrays of fixed shapes. The default is None."""
        return None

    def target(self, data_norm: Array) -> Array:
        """The residual norm that the rule aims at, given ‖b‖. The default, zero, means none."""
        return jnp.zeros_like(data_norm)

    def default_stop(self) -> StoppingRule:
        """What `stop="auto"` means for this rule with a flexible method."""
        return SmallChange(1e-3)

    def has_target(self) -> bool:
        """Whether `target` is defined. An implicit gradient then keeps the residual on it."""
        return type(self).target is not Rule.target

    def fixed_lam(self) -> Array | None:
        """λ, if the rule always chooses the same. Methods with no projected problem need that."""
        return None

    def waits(self, step: Array, floor: Array, data_norm: Array, state: PyTree) -> Array | None:
        """Whether `choose` would return λ = 0 and leave its state as it is, given `floor`, the
        residual norm at λ = 0. If so, a flexible method skips this step's SVD. The default, None,
        means that the rule cannot tell."""
        return None

    def is_estimate(self) -> bool:
        """Whether λ was estimated and not given, so that x need not converge fully."""
        return self.fixed_lam() is None

    def reference_solution(self) -> Array | None:
        """An x for `Projected.distance` to measure from. The default, None, spares that work."""
        return None

    def needs_trace(self) -> bool:
        """Whether `Projected.degrees_of_freedom` must count all of x. For `MMGKS` that doubles
        the products in a step, so the default is False."""
        return False

    def validation(self) -> Any:
        """The search that `HeldOut` stands for. A solve runs it first, and takes the rule that it
        chooses in place of this one. The default is None."""
        return None

    def prepared_for(self, problem: Problem, method: MethodTraits) -> "Rule":
        """The rule that will run on this problem with this method. The default is this one.

        It is called once, before the first step, and may run the method on trial problems.
        """
        return self

    def starting_point(self) -> Array | None:
        """An x to start from in place of x0, such as trial solves reached. For a minimiser,
        `gradient="auto"` then means "implicit". The default is None."""
        return None

    def distrusts(self, problem: Problem, x: Array) -> Array:
        """Whether the solve that reached x should end as `POOR_FIT`: true, or any integer but 0.
        The default is never."""
        return jnp.array(False)


class Fixed(Rule):
    """The same λ at every step."""

    lam: Array

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return self.lam, state

    def default_stop(self) -> StoppingRule:
        return SmallChange(1e-6)

    def fixed_lam(self) -> Array:
        return self.lam


class Schedule(Fixed):
    """A λ for each step. The loop sets `lam` to that of the step it takes."""

    lams: Array

    def __init__(self, lams: Array) -> None:
        self.lam, self.lams = lams[-1], lams


def is_scheduled(rule: Rule | None) -> bool:
    """Whether a given λ changes from step to step."""
    return isinstance(rule, Schedule)


def at_step(problem: Problem, k: Array | int) -> Problem:
    """The problem with the λ of step k, counting from 0."""
    if not is_scheduled(problem.rule):
        return problem
    return eqx.tree_at(lambda problem: problem.rule.lam, problem, problem.rule.lams[k])


class Steady(Rule):
    """Another rule, whose λ moves by at most a factor of `leap` a step once it has left zero."""

    rule: Rule
    leap: float = eqx.field(static=True)

    def init(self) -> PyTree:
        return jnp.zeros(()), self.rule.init()

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        last, (wanted, inner) = state[0], self.rule.choose(projected, state[1])
        lam = jnp.where(last > 0, jnp.clip(wanted, last / self.leap, last * self.leap), wanted)
        return lam, (lam, inner)

    def target(self, data_norm: Array) -> Array:
        return self.rule.target(data_norm)

    def has_target(self) -> bool:
        return self.rule.has_target()

    def needs_trace(self) -> bool:
        return self.rule.needs_trace()

    def reference_solution(self) -> Array | None:
        return self.rule.reference_solution()


def steadied(rule: Rule, problem: Problem) -> Rule:
    """`rule`, held to small moves if bounds or a noise model will change what a step does."""
    return rule if problem.bounds is None and problem.noise is None else Steady(rule, 1.3)
