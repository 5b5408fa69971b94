"""The rule that knows the answer."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jflex._inputs import as_array
from jflex.krylov.projected import Projected
from jflex.rules.base import Rule
from jflex.rules.search import find_minimum


class Optimal(Rule):
    """At each step, the λ that minimises ‖x − x_true‖: a yardstick for the other rules.

    With a flexible method it keeps one more basis.

    Args:
        x_true: The exact solution.
    """

    x_true: Array

    def __init__(self, x_true: ArrayLike) -> None:
        self.x_true = as_array("x_true", x_true)

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return find_minimum(_error, projected, jnp.ones_like(projected.data_norm)), state


def _error(projected: Projected, lam: Array, _: Array) -> Array:
    assert projected._error is not None
    return projected._length(projected._error, lam)
