"""The quadratic that lies above the objective and touches it at the iterate."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, like, norm, normalise, square_root, times
from jflex.methods.diagonal import FitDiagonal
from jflex.methods.mmgks.circulant import Circulant
from jflex.methods.objective import Carried, Objective


class Gradient(NamedTuple):
    """Minus half the majorant's gradient at the iterate, and what the bounds leave of it."""

    pull: Array  # the fit's part
    resistance: Array  # minus the penalty's part
    descent: Array  # pull − resistance, less what would take x through a bound
    free: Array | None  # the entries at which no bound is active, or None if there are no bounds

    def all_free(self) -> Array:
        """1 if no bound is active, else 0."""
        return like(True if self.free is None else self.free.all(), self.pull.real)


class Majorant(NamedTuple):
    """Σ fit_weightsᵢ |Au − b|ᵢ² + λ Σ weightsᵢ |sᵢ|², with the last step's λ."""

    objective: Objective
    fit_weights: Array | None  # None stands for ones
    weights: Array
    lam: Array
    diagonal: Array  # of its normal equations
    precondition: Callable[[Array], Array]  # roughly solves them
    lengths: Array | None  # in proportion to the norms of the weighted A's columns; None if alike

    @classmethod
    def of(
        cls,
        objective: Objective,
        fit_weights: Array | None,
        weights: Array,
        lam: Array,
        fit: FitDiagonal,
        circulant: Circulant | None,
        fit_share: float,
    ) -> Self:
        # Weights that only drop a few outliers are not worth a product to follow.
        noise = objective.problem.noise
        ignored = circulant is not None and noise is not None and noise.majorises
        fit_diagonal = fit.under(objective, None if ignored else fit_weights)
        penalty_diagonal = lam * objective.penalty_diagonal(weights)
        if circulant is None:
            diagonal, lengths = fit_share * fit_diagonal + penalty_diagonal, jnp.sqrt(fit_diagonal)
            precondition = functools.partial(divide, denominator=diagonal)
        else:
            local, lengths = circulant.local_weights(fit_diagonal), None
            diagonal = 2 * circulant.mean * local + penalty_diagonal

            def precondition(r: Array) -> Array:  # type: ignore[misc]
                return circulant.solve(objective, r, local, weights, lam, diagonal)

        return cls(objective, fit_weights, weights, lam, diagonal, precondition, lengths)

    def root_weights(self) -> Array:
        weights = self.fit_weights
        return jnp.ones_like(self.lam) if weights is None else square_root(weights)

    def gradient(self, point: Carried, pull: Array) -> Gradient:
        """At this point, given the data's pull. The descent is cut where a preconditioned step
        along it would cross a bound."""
        resistance = self.objective.resistance(point, self.lam * self.weights)
        descent = pull - resistance
        if self.objective.problem.bounds is None:
            return Gradient(pull, resistance, descent, None)
        wanted = point.u + divide(descent, self.diagonal)
        allowed = self.objective.feasible(wanted)
        free = allowed == wanted
        cut = jnp.where(free, descent, self.diagonal * (allowed - point.u))
        return Gradient(pull, resistance, cut, free)

    def direction(self, gradient: Gradient) -> Carried:
        """The residual of the normal equations, preconditioned and normalised."""
        objective, (pull, _, descent, free) = self.objective, gradient
        if free is None:
            scaled = self.precondition(descent)
        else:
            scaled = self.precondition(jnp.where(free, descent, 0))
            scaled = jnp.where(free, scaled, divide(descent, self.diagonal))
        if objective.null is None:
            return objective.carry(normalise(scaled)[0])
        # The diagonal holds the penalty's curvature, of which there is none along its null space.
        gain = objective.null.gain * (1 if self.fit_weights is None else self.fit_weights.mean())
        # A shift along that null space would move entries off their bounds.
        unseen = divide(objective.unseen(times(gradient.all_free(), pull)), gain)
        length = norm(scaled + unseen)
        return objective.carry(divide(scaled, length), divide(unseen, length))
