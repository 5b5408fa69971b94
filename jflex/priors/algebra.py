"""Sums and multiples of priors."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import Shape, is_traced
from jflex._numerics import eps, like, times, typical
from jflex.priors.base import Prior, WeightContext, evaluate, transform_of
from jflex.priors.transforms import AbstractTransform
from jflex.priors.transforms.null_space import Mean, Projection


class Multiple(Prior):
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

    def has_penalty(self) -> bool:
        return self.prior.has_penalty()

    def prox(self, s: Array, step_size: Array) -> Array:
        return self.prior.prox(s, self.factor * step_size)

    def prox_within(self, s: Array, step_size: Array, lower: Array, upper: Array) -> Array:
        return self.prior.prox_within(s, self.factor * step_size, lower, upper)

    def prepared_for(self, x: Array) -> Prior:
        return Multiple(self.factor, self.prior.prepared_for(x))

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        return Multiple(self.factor, self.prior.scaled_to(rough))

    def curves_down(self) -> bool:
        return self.prior.curves_down()

    def needs_minimiser(self) -> bool:
        return True

    def leaves_some_free(self) -> bool:
        return self.prior.leaves_some_free() or (
            not is_traced(self.factor) and bool(self.factor == 0)
        )


class Sum(Prior):
    """The sum of some priors. Its coefficients are theirs, flattened and joined."""

    parts: tuple[Prior, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True, default=())  # of theirs, once x is known

    @property
    def transform(self) -> AbstractTransform:
        return Joined(tuple(map(transform_of, self.parts)))

    def prepared_for(self, x: Array) -> Prior:
        parts = tuple(part.prepared_for(x) for part in self.parts)
        return dataclasses.replace(self, parts=parts, shapes=_shapes(map(transform_of, parts), x))

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        return dataclasses.replace(self, parts=tuple(part.scaled_to(rough) for part in self.parts))

    def curves_down(self) -> bool:
        return any(part.curves_down() for part in self.parts)

    def weights(self, context: WeightContext) -> Array:
        return self.curvature(context) ** -0.5

    def curvature(self, context: WeightContext) -> Array:
        # One part may vanish while another does not, and its curvature must stay finite.
        least = eps(context.coefficients) * context.norm
        return self._each(
            context, lambda p, s: evaluate(p.curvature, s, context.step, context.cold, least=least)
        )

    def slope_at(self, context: WeightContext) -> Array:
        return self._each(context, lambda part, s: part.slope_at(WeightContext(s, context.step)))

    def penalty_at(self, s: Array) -> Array:
        pairs = zip(self.parts, _pieces(s, self.shapes), strict=True)
        return jnp.stack([part.penalty_at(piece) for part, piece in pairs]).sum()

    def has_penalty(self) -> bool:
        return all(part.has_penalty() for part in self.parts)

    def needs_minimiser(self) -> bool:
        return True

    def _each(self, context: WeightContext, fn: Callable[[Prior, Array], Array]) -> Array:
        pairs = zip(self.parts, _pieces(context.coefficients, self.shapes), strict=True)
        return jnp.concatenate([fn(part, s).ravel() for part, s in pairs])


class Joined(AbstractTransform):
    """The coefficients of several transforms, flattened and joined."""

    parts: tuple[AbstractTransform, ...]

    def __call__(self, x: ArrayLike) -> Array:
        pieces = [part(x).ravel() for part in self.parts]
        dtype = np.result_type(*(piece.dtype for piece in pieces))
        return jnp.concatenate([piece.astype(dtype) for piece in pieces])

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError("A sum of priors has no inverse transform. Use method=jflex.MMGKS().")

    def is_invertible(self, shape: Shape) -> bool:
        return False

    def check_shape(self, shape: Shape) -> None:
        for part in self.parts:
            part.check_shape(shape)

    def adjoint_to(self, s: Array, shape: Shape) -> Array:
        return self._total(s, shape, lambda part, piece: part.adjoint_to(piece, shape))

    def null_space(self, x: Array) -> Projection:
        first, *others = (part.null_space(x) for part in self.parts)
        alike = isinstance(first, Mean) and all(isinstance(p, Mean) and p == first for p in others)
        return first if alike else super().null_space(x)

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        return self._total(curvature, shape, lambda part, piece: part.gram_diagonal(piece, shape))

    def gram_spectrum(
        self, curvature: Array, frequencies: tuple[Array, ...], shape: Shape
    ) -> Array | None:
        pairs = list(
            zip(
                self.parts,
                _pieces(curvature, _shapes(iter(self.parts), jnp.zeros(shape, curvature.dtype))),
                strict=True,
            )
        )
        spectra = [part.gram_spectrum(piece, frequencies, shape) for part, piece in pairs]
        if all(spectrum is None for spectrum in spectra):
            return None
        flat = (typical(part.gram_diagonal(piece, shape)) for part, piece in pairs)
        first, *others = (
            level if own is None else own for own, level in zip(spectra, flat, strict=True)
        )
        return sum(others, first)

    def _total(
        self, s: Array, shape: Shape, fn: Callable[[AbstractTransform, Array], Array]
    ) -> Array:
        pieces = _pieces(s, _shapes(iter(self.parts), jnp.zeros(shape, s.dtype)))
        first, *others = (fn(part, piece) for part, piece in zip(self.parts, pieces, strict=True))
        return sum(others, first)


def _shapes(transforms: Iterator[AbstractTransform], x: Array) -> tuple[Shape, ...]:
    return tuple(jax.eval_shape(lambda x, T=T: T(x), x).shape for T in transforms)


def _pieces(s: Array, shapes: tuple[Shape, ...]) -> list[Array]:
    pieces = jnp.split(s, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
