"""The checked problem that methods and rules are given."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.inputs import broadcast_to
from jflex.core.numerics import divide, inner, like, norm, normalise, square_root, times
from jflex.noise.base import NoiseContext, NoiseModel
from jflex.operators.base import Operator
from jflex.posing.weighted import Weighted
from jflex.priors.base import Prior, transform_of
from jflex.priors.transforms.base import AbstractTransform


class Stage(eqx.Module):
    """Where a solve stands, as `Problem` describes. A search for λ sets the last two."""

    cold: bool = eqx.field(static=True)
    searching: Array | bool = False
    resumed: Array | bool = False


def _of_stage(name: str) -> Any:
    return property(lambda self: getattr(self.stage, name), doc=f"`stage.{name}`.")


class Problem(eqx.Module):
    """A checked problem, all in one precision. It may gain fields.

    Attributes:
        A: The operator, with each row times the square root of its weight.
        b: The data, in `A.out_shape`, weighted likewise.
        x0: The starting point, in `A.in_shape`. It is zero unless one was given.
        prior: The prior.
        rule: The rule for λ. A number arrives as a rule that always chooses it.
        weights: The weights that A and b already hold, in b's shape, or None.
        unweighted: The operator without them.
        noise: The noise model, or None.
        stage: Whether x0 is `cold`, a mere guess from which a prior may begin with a smoother
            penalty; whether this is a trial that is `searching` for λ; and whether the solve is
            `resumed` from one, near the solution. The last two may be traced.
        max_steps: The most steps that the solve may take.
        warm_start: Whether x0 was given.
        over_reals: Whether x is complex but A is linear over the reals only, so that vectors
            may be combined with real coefficients alone.
        plain: Whether JAX differentiates the loop by itself, so that a step must hold no loop
            of traced length.
        differentiable: Whether a derivative may be asked for. If not, less is traced.
    """

    A: Operator
    b: Array
    x0: Array
    prior: Prior
    rule: Any  # a Rule, whose own methods take a Problem
    weights: Array | None
    unweighted: Operator
    noise: NoiseModel | None
    _bounds: tuple[Array, Array] | None
    stage: Stage
    max_steps: int = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)
    over_reals: bool = eqx.field(static=True)
    plain: bool = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)

    cold, searching, resumed = map(_of_stage, ("cold", "searching", "resumed"))

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """(lower, upper), in x's shape and infinite where there is none; or None."""
        # Broadcast only here, inside the loop, XLA fuses them into the step and stores no copy.
        return jax.tree.map(lambda bound: jnp.broadcast_to(bound, self.x0.shape), self._bounds)

    @property
    def transform(self) -> AbstractTransform:
        """The prior's Ψ."""
        return transform_of(self.prior)

    @property
    def lam(self) -> Array | None:
        """λ if it is a fixed number, else None."""
        return self.rule.fixed_lam()

    @property
    def data_size(self) -> Array:
        """The number of data whose weight is not zero."""
        if self.weights is None:
            return like(float(self.b.size), self.b.real)
        return like(self.weights > 0, self.b.real).sum()  # as floats: int32 would overflow

    @property
    def cross_validate(self) -> Any:
        """Gives the rule that trials choose, from a problem, a method and a rule's `validation`."""
        return lambda problem, method, search: search.chosen_rule(problem, method)

    def weighted(self, weights: Array) -> Self:
        """This problem with its weights multiplied by these, which have b's shape."""
        weights = like(weights, self.b.real)
        root = square_root(weights)
        total = weights if self.weights is None else weights * self.weights
        A = Weighted(square_root(total), self.unweighted)
        return dataclasses.replace(self, A=A, b=times(root, self.b), weights=total)

    def noise_weights(self, prediction: Array) -> Array:
        """The noise model's weights on the residual b − prediction; ones for white noise."""
        given = self._given_weights()
        if self.noise is None:
            return like(given > 0, given)
        context = self.noise_context(divide(prediction, square_root(given)))
        weights = jnp.asarray(self.noise.weights(context))
        weights = broadcast_to("The noise model's result", like(weights, given), given.shape, "b")
        return jnp.where(given == 0, 0, jnp.where(weights < 0, jnp.inf, weights))

    def noise_context(self, prediction: Array) -> NoiseContext:
        """What a noise model is shown, for a prediction that holds no weights."""
        given = self._given_weights()
        return NoiseContext(prediction, divide(self.b, square_root(given)), given)

    def _given_weights(self) -> Array:
        return jnp.ones_like(self.b.real) if self.weights is None else self.weights

    def centred(self) -> tuple[Array, Array]:
        """The constant x that fits b best among those that Ψ maps to zero, and b − Ax for it.

        That x is zero unless the prior ignores offsets, as `TV` does.
        """
        if has_inverse(self):
            return jnp.zeros_like(self.x0), self.b
        constant = self.transform.null_space(self.x0)(jnp.ones_like(self.x0))
        direction, length = normalise(like(self.A(constant), self.b))
        fit = inner(direction, self.b)
        fit = like(fit.real, fit) if self.over_reals else fit
        return divide(fit, length) * constant, self.b - fit * direction

    def rough_solution(self) -> Array:
        """A rough estimate of x less its offset, in x's own units: Aᴴb, scaled to fit the data."""
        b, size = normalise(self.centred()[1])
        x = normalise(self.A.adjoint(b))[0]
        return times(divide(size, norm(self.A(x))), x)


def at_stage(problem: Problem, **changes: Any) -> Problem:
    """The problem with those fields of its `stage` changed."""
    return dataclasses.replace(problem, stage=dataclasses.replace(problem.stage, **changes))


def has_inverse(problem: Problem) -> bool:
    """Whether Ψ has one, so that a method can work on the coefficients."""
    return problem.transform.is_invertible(problem.A.in_shape)


def root_weights(problem: Problem) -> Array:
    """The square roots of the weights that the problem's A and b hold."""
    return like(1, problem.b.real) if problem.weights is None else square_root(problem.weights)


def within_bounds(problem: Problem, x: Array) -> Array:
    """x, moved onto any bound that it has passed."""
    return x if problem.bounds is None else jnp.clip(x, *problem.bounds)


def less_mean(problem: Problem) -> tuple[Array, Array]:
    """The problem's b, less the weighted mean of the data; and that mean."""
    root = like(jnp.broadcast_to(root_weights(problem), problem.b.shape), problem.b)
    mean = divide(jnp.sum(root * problem.b), jnp.sum(root * root))
    return problem.b - mean * root, mean
