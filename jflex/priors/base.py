"""The prior base class, its algebra, and priors given by their weights alone."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_nonnegative, broadcasts, is_traced, trainable
from jflex.core.networks import call_network
from jflex.core.numerics import divide, eps, like, norm, real_dtype, times
from jflex.priors.shrinkage import typical_curvature
from jflex.priors.transforms.base import AbstractTransform, as_transform
from jflex.priors.transforms.joined import Joined, pieces_of, shapes_of


class WeightContext(eqx.Module):
    """What a prior sees when it is asked for weights. It may gain fields.

    Attributes:
        coefficients: s = Ψx for the latest iterate, in the shape that Ψ returns.
        step: The number of steps taken so far.
        cold: Whether `MMGKS` asks, on a solve that had no x0. The prior may then begin with a
            smoother penalty, and tighten it to its own as `step` grows (continuation).
        roughness: How much of that easing the start calls for: 1 for a mere guess, and less for one
            that is near the solution.
    """

    coefficients: Array
    step: Array
    cold: bool = eqx.field(static=True, default=False)
    _norm: Array | None = None
    roughness: Array | float = 1.0

    @property
    def norm(self) -> Array:
        """‖s‖, which the method may know already."""
        return norm(self.coefficients) if self._norm is None else self._norm


class Prior(eqx.Module):
    """A penalty on s = Ψx, which most methods replace by ‖Ls‖² with a diagonal L.

    To write your own, subclass this and define what you have: `weights` (or `curvature`), a `prox`,
    or both. Each method says which it `needs`. For Ψ ≠ I, add a field `transform`.
    Every other method has a default. Priors combine as `prior + prior` and `c * prior`, for the
    methods that converge to a minimiser; λ multiplies the whole.
    """

    __array_ufunc__ = None  # makes a NumPy scalar times a prior call __rmul__

    def weights(self, context: WeightContext) -> Array:
        """The positive diagonal of L⁻¹, in a shape that broadcasts to the coefficients. The
        default follows from `curvature`."""
        return self.curvature(context) ** -0.5

    def curvature(self, context: WeightContext) -> Array:
        """The c for which Σ cᵢ|sᵢ|², plus a constant, lies above the penalty and touches it.

        `MMGKS`, `ADMM`, `IRN` and `PIRN` use this. The default is the diagonal of L². For a prior
        with no weights it is one typical value, found from `prox`, which only sets the scale of λ.
        """
        if gives(self, "weights"):
            return self.weights(context) ** -2
        return typical_curvature(self.prox, context.coefficients)

    def slope_at(self, context: WeightContext) -> Array:
        """Half the gradient, in s, of the penalty that `curvature` majorises.

        `gradient="implicit"` differentiates this. The default is curvature · s.
        """
        s = context.coefficients
        return times(evaluate(self.curvature, s, context.step), s)

    def penalty_at(self, s: Array) -> Array:
        """The penalty itself, unsmoothed. `SpaRSA` needs it, and so does an implicit gradient
        through `FISTA`."""
        raise ValueError(
            f"prior={type(self).__name__} has no penalty to evaluate. Define penalty_at, or use "
            "method=jflex.MMGKS(), which needs only its weights."
        )

    def has_penalty(self) -> bool:
        """Whether `penalty_at` is defined. Then the derivative of `slope_at` is symmetric, which
        makes an implicit gradient cheaper."""
        return type(self).penalty_at is not Prior.penalty_at

    def prox(self, s: Array, step_size: Array) -> Array:
        """The u that minimises ½‖u − s‖² + step_size · penalty(u)."""
        raise ValueError(
            f"prior={type(self).__name__} has no proximal map, which FISTA and SpaRSA need. "
            "Use FLSQR or MMGKS, which need only its weights."
        )

    def prox_within(self, s: Array, step_size: Array, lower: Array, upper: Array) -> Array:
        """As `prox`, over the u between these bounds."""
        raise ValueError(
            f"bounds make the proximal map of prior={type(self).__name__} inexact, and FISTA and "
            "SpaRSA need it exactly. Use method=jflex.MMGKS()."
        )

    def prepared_for(self, x: Array) -> "Prior":
        """The prior that will run on unknowns like x. It is called once, before the first step,
        and should raise if the prior does not fit them. The default is this one."""
        return self

    def scaled_to(self, rough: Callable[[], Array]) -> "Prior":
        """The prior with any thresholds set in the units of x. `rough()` computes a rough estimate
        of x, up to an offset. The default is this prior."""
        return self

    def curves_down(self) -> bool:
        """Whether the Hessian may be indefinite at an x that has not quite converged. An implicit
        gradient is then damped, by as much as x is short of a minimiser, and `lam=None` searches
        more closely."""
        return False

    def is_convex(self) -> bool:
        """Whether the penalty is known to be convex, so that all minimisers end at one x. Only then
        may `method=None` pick `ADMM`."""
        return False

    def is_stationary(self) -> bool:
        """Whether it is known to treat every pixel alike, whatever the picture's shape. `deblur`
        may then pad the picture, or move its channels."""
        return False

    def needs_minimiser(self) -> bool:
        """Whether the prior needs a method that minimises the objective. The flexible methods use
        only its weights, and not the penalty's size, so they would get a sum or a multiple
        wrong."""
        return False

    def leaves_some_free(self) -> bool:
        """Whether some coefficients are known to go unpenalised, so that L has no inverse."""
        return False

    def __add__(self, other: Any) -> "Prior":
        if isinstance(other, int) and other == 0:  # where Python's `sum` starts
            return self
        return Sum((self, other)) if isinstance(other, Prior) else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Prior":
        return Multiple(trainable(as_nonnegative("The factor in c * prior", factor)), self)

    __radd__, __rmul__ = __add__, __mul__


def gives(prior: Prior, what: str) -> bool:
    """Whether the prior has its own "weights", or its own "prox"."""
    if isinstance(prior, _Combined):
        several = what == "prox" and len(prior.members) > 1
        return not several and all(gives(part, what) for part in prior.members)
    names = ("weights", "curvature") if what == "weights" else (what,)
    return any(getattr(type(prior), name) is not getattr(Prior, name) for name in names)


def transform_of(prior: Prior) -> AbstractTransform:
    """The prior's Ψ."""
    return as_transform(getattr(prior, "transform", None))


def evaluate(
    diagonal: Callable[[WeightContext], Array],
    s: Array,
    step: Array,
    cold: bool = False,
    least: Array | None = None,
    roughness: Array | float = 1.0,
) -> Array:
    """A prior's `weights` or `curvature` at s, in the shape and precision of s. If s is shorter
    than `least`, it is scaled up to that norm.

    While s = 0 nothing is known and the result is 1, the paper's L₁ = I. Negative entries
    become infinite, so that the solve ends as NONFINITE.
    """
    length = norm(s)
    known = length != 0
    if least is not None:
        s = times(jnp.where(length < least, divide(least, length), 1), s)
        length = jnp.maximum(length, least)
    length = jnp.where(known, length, s.size**0.5)
    context = WeightContext(jnp.where(known, s, 1), step, cold, length, roughness)
    values = jnp.asarray(diagonal(context))
    if jnp.iscomplexobj(values) or not broadcasts(values.shape, s.shape):
        raise ValueError(
            f"The prior returned {values.dtype} weights of shape {values.shape} for coefficients "
            f"of shape {s.shape}. Return one real, positive weight for each coefficient."
        )
    values = jnp.broadcast_to(values.astype(real_dtype(s.dtype)), s.shape)
    return jnp.where(known, jnp.where(values < 0, jnp.inf, values), 1)


class Reweighted(Prior):
    """A prior given by its weights, which may come from a network.

    Args:
        fn: Takes a `WeightContext` and returns the positive diagonal of L⁻¹, large where a
            coefficient is free to be large. Its parameters can be differentiated whether `fn`
            is a pytree or closes over them. While x = 0 its result is ignored and L = I.
        transform: Ψ. The default is the identity.
    """

    fn: Callable[[WeightContext], Array]
    transform: AbstractTransform

    def __init__(
        self, fn: Callable[[WeightContext], Array], *, transform: AbstractTransform | None = None
    ) -> None:
        if not callable(fn):
            raise TypeError(
                f"fn must be a function of a context, but is a {type(fn).__name__}. "
                "For fixed weights w, pass lambda context: w."
            )
        self.fn, self.transform = fn, as_transform(transform)

    def weights(self, context: WeightContext) -> Array:
        return call_network("The fn of Reweighted", lambda: self.fn(context))


class _Combined(Prior):
    """A prior that is made from others, and is whatever they all are."""

    @property
    def members(self) -> tuple[Prior, ...]:
        return self.parts if isinstance(self, Sum) else (cast(Multiple, self).prior,)

    def has_penalty(self) -> bool:
        return all(part.has_penalty() for part in self.members)

    def curves_down(self) -> bool:
        return any(part.curves_down() for part in self.members)

    def is_convex(self) -> bool:
        return all(part.is_convex() for part in self.members)

    def is_stationary(self) -> bool:
        return all(part.is_stationary() for part in self.members)

    def needs_minimiser(self) -> bool:
        return True


class Multiple(_Combined):
    """c · prior."""

    factor: Array
    prior: Prior

    @property
    def transform(self) -> AbstractTransform:
        return transform_of(self.prior)

    def weights(self, context: WeightContext) -> Array:
        weights = jnp.asarray(self.prior.weights(context))
        return weights / jnp.sqrt(like(self.factor, weights))

    def curvature(self, context: WeightContext) -> Array:
        return times(self.factor, jnp.asarray(self.prior.curvature(context)))

    def slope_at(self, context: WeightContext) -> Array:
        return times(self.factor, self.prior.slope_at(context))

    def penalty_at(self, s: Array) -> Array:
        return times(self.factor, self.prior.penalty_at(s))

    def prox(self, s: Array, step_size: Array) -> Array:
        return self.prior.prox(s, self.factor * step_size)

    def prox_within(self, s: Array, step_size: Array, lower: Array, upper: Array) -> Array:
        return self.prior.prox_within(s, self.factor * step_size, lower, upper)

    def prepared_for(self, x: Array) -> Prior:
        return Multiple(self.factor, self.prior.prepared_for(x))

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        return Multiple(self.factor, self.prior.scaled_to(rough))

    def leaves_some_free(self) -> bool:
        vanishes = not is_traced(self.factor) and bool(self.factor == 0)
        return vanishes or self.prior.leaves_some_free()


class Sum(_Combined):
    """The sum of some priors. Its coefficients are theirs, flattened and joined."""

    parts: tuple[Prior, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True, default=())  # of theirs, once x is known

    @property
    def transform(self) -> AbstractTransform:
        return Joined(tuple(map(transform_of, self.parts)))

    def prepared_for(self, x: Array) -> Prior:
        parts = tuple(part.prepared_for(x) for part in self.parts)
        return dataclasses.replace(self, parts=parts, shapes=shapes_of(map(transform_of, parts), x))

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        return dataclasses.replace(self, parts=tuple(part.scaled_to(rough) for part in self.parts))

    def curvature(self, context: WeightContext) -> Array:
        # One part may vanish while another does not, and its curvature must stay finite.
        least = eps(context.coefficients) * context.norm
        options = context.step, context.cold, least, context.roughness
        return self._each(context, lambda part, s: evaluate(part.curvature, s, *options))

    def slope_at(self, context: WeightContext) -> Array:
        return self._each(context, lambda part, s: part.slope_at(WeightContext(s, context.step)))

    def penalty_at(self, s: Array) -> Array:
        pairs = zip(self.parts, pieces_of(s, self.shapes), strict=True)
        return jnp.stack([part.penalty_at(piece) for part, piece in pairs]).sum()

    def _each(self, context: WeightContext, fn: Callable[[Prior, Array], Array]) -> Array:
        pairs = zip(self.parts, pieces_of(context.coefficients, self.shapes), strict=True)
        return jnp.concatenate([fn(part, s).ravel() for part, s in pairs])
