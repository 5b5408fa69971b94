"""The quadratic that lies above the objective and touches it at the iterate."""

from typing import NamedTuple, Self

from jaxtyping import Array

from jflex._numerics import divide, norm, normalise
from jflex.methods.carried import Carried
from jflex.methods.objective import Objective


class Majorant(NamedTuple):
    """‖A u − b‖² + λ Σ weightsᵢ |sᵢ|², with the last step's λ."""

    objective: Objective
    weights: Array
    lam: Array
    diagonal: Array  # of its normal equations

    @classmethod
    def of(cls, objective: Objective, weights: Array, lam: Array, fit_diagonal: Array) -> Self:
        return cls(
            objective, weights, lam, fit_diagonal + lam * objective.penalty_diagonal(weights)
        )

    def direction(self, pull: Array, resistance: Array) -> Carried:
        """The residual of the normal equations, preconditioned and normalised."""
        objective, scaled = self.objective, divide(pull - resistance, self.diagonal)
        if objective.null is None:
            return objective.carry(normalise(scaled)[0])
        # The diagonal holds the penalty's curvature, of which there is none along its null space.
        unseen = divide(objective.unseen(pull), objective.null.gain)
        length = norm(scaled + unseen)
        return objective.carry(divide(scaled, length), divide(unseen, length))
