"""The rule that knows the answer."""

from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.inputs import as_array
from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.base import MethodTraits, Rule, steadied


class Optimal(Rule):
    """At each step, the λ that minimises ‖x − x_true‖: a yardstick for the other rules.

    With a flexible method it keeps one more basis.

    Args:
        x_true: The exact solution.
    """

    x_true: Array

    def __init__(self, x_true: ArrayLike) -> None:
        self.x_true = as_array("x_true", x_true)

    def reference_solution(self) -> Array:
        return self.x_true

    def prepared_for(self, problem: Problem, method: MethodTraits) -> Rule:
        return steadied(self, problem) if method.recycles else self

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return projected.minimise(Projected.distance), state
