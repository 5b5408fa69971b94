"""The transform of a sum of priors."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape
from jflex.core.numerics import sum_of, typical
from jflex.priors.transforms.base import AbstractTransform
from jflex.priors.transforms.null_space import Mean, Projection


class Joined(AbstractTransform):
    """The coefficients of several transforms, flattened and joined."""

    parts: tuple[AbstractTransform, ...]

    def __call__(self, x: ArrayLike) -> Array:
        pieces = [part(x).ravel() for part in self.parts]
        dtype = np.result_type(*(piece.dtype for piece in pieces))
        return jnp.concatenate([piece.astype(dtype) for piece in pieces])

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError("A sum of priors has no inverse transform. Use method=jflex.MMGKS().")

    def names_axes(self) -> bool:
        return any(part.names_axes() for part in self.parts)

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
        pairs = self._split(curvature, shape)
        spectra = [part.gram_spectrum(piece, frequencies, shape) for part, piece in pairs]
        if all(spectrum is None for spectrum in spectra):
            return None
        flat = (typical(part.gram_diagonal(piece, shape)) for part, piece in pairs)
        return sum_of(level if s is None else s for s, level in zip(spectra, flat, strict=True))

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array | None:
        bounds: Any = [part.gram_bound(frequencies, shape) for part in self.parts]
        return None if any(bound is None for bound in bounds) else sum_of(bounds)

    def _total(
        self, s: Array, shape: Shape, fn: Callable[[AbstractTransform, Array], Array]
    ) -> Array:
        return sum_of(fn(part, piece) for part, piece in self._split(s, shape))

    def _split(self, s: Array, shape: Shape) -> list[tuple[AbstractTransform, Array]]:
        """Each part, with its own coefficients."""
        pieces = pieces_of(s, shapes_of(self.parts, jnp.zeros(shape, s.dtype)))
        return list(zip(self.parts, pieces, strict=True))


def shapes_of(transforms: Iterable[AbstractTransform], x: Array) -> tuple[Shape, ...]:
    """The shape of each transform's coefficients."""
    return tuple(jax.eval_shape(lambda x, T=T: T(x), x).shape for T in transforms)


def pieces_of(s: Array, shapes: tuple[Shape, ...]) -> list[Array]:
    """Joined coefficients, taken apart into these shapes."""
    pieces = jnp.split(s, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
