"""The base class of rules for λ, and the rule that a plain number stands for."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.krylov.projected import Projected
from jflex.rules.stopping import SmallChange, StoppingRule


class Rule(eqx.Module):
    """Chooses λ at each step, from the projected problem.

    To write your own, subclass this and define `choose`. Gradients pass through whatever it
    computes.
    """

    @abc.abstractmethod
    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        """This step's λ ≥ 0, and the state to pass to the next step."""

    def init(self) -> PyTree:
        """The state for the first step: arrays of fixed shapes. The default is None."""
        return None

    def target(self, data_norm: Array) -> Array:
        """The residual norm that the rule aims at, given ‖b‖. The default, zero, means none."""
        return jnp.zeros_like(data_norm)

    def default_stop(self) -> StoppingRule:
        """What `stop="auto"` means for this rule with a flexible method."""
        return SmallChange(1e-3)


class Fixed(Rule):
    """The same λ at every step."""

    lam: Array

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return self.lam, state

    def default_stop(self) -> StoppingRule:
        return SmallChange(1e-6)
