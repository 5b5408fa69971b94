"""Limit how fast λ changes, where the projected problem is accurate only near the last λ."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.base import Rule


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
