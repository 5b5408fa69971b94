"""The prior that `deblur` puts on a picture."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.channels import is_rgb
from jflex.core.inputs import Shape
from jflex.core.numerics import abs2, adjoint_of, divide, like, reciprocal, sum_of
from jflex.priors.base import Prior, WeightContext
from jflex.priors.experts import FieldOfExperts, ease_at, shipped_arrays, threshold_of
from jflex.priors.parts import InParts, Parts
from jflex.priors.transforms.base import AbstractTransform
from jflex.priors.transforms.differences import Gradient
from jflex.priors.transforms.null_space import Projection
from jflex.priors.transforms.responses import OPPONENT, Responses

# For deblurring, the experts' threshold is this many times larger than for denoising. Their
# strengths are raised to match, so that the penalty's greatest slope is the same.
_LATER = 2
_TV_STRENGTH, _TV_SMOOTHING = 30, 0.3  # for a gradient over the experts' threshold τ
_STAND_IN = 2.2  # TV alone needs about this many times the weight that it has beside the experts


class ExpertsAndTV(FieldOfExperts, InParts):
    """The pretrained experts, plus total variation.

    The experts hardly penalise a large response, so they leave ringing alone. TV takes it out.
    With its differences as the last two filters, this costs far less than a sum of priors.
    """

    def __init__(self) -> None:
        arrays = shipped_arrays()
        row, column = ((n - 1) // 2 for n in arrays["filters"].shape[1:])
        differences = np.zeros_like(arrays["filters"][:2])
        differences[:, row, column] = -1
        differences[0, row + 1, column] = differences[1, row, column + 1] = 1
        filters = np.concatenate([arrays["filters"] / _LATER, differences])
        strengths = np.append(arrays["strengths"] * _LATER, [1e-6, 1e-6])  # too small to matter
        super().__init__(filters, strengths=strengths, hue=arrays["hue"])

    def curvature(self, context: WeightContext) -> Array:
        s = context.coefficients
        in_gradient = like(np.arange(len(s)) >= len(self.filters) - 2, s.real)
        own = self._strength(s) / (2 * self._gradient_length(s, ease_at(context)))
        own = jax.lax.optimization_barrier(own)  # or XLA works it out anew for each filter
        return super().curvature(context) + in_gradient[:, None, None, None] * own[None]

    def penalty_at(self, s: Array) -> Array:
        variation = self._strength(s) * self._gradient_length(s, 1).sum()
        return super().penalty_at(s) + threshold_of(self, s) ** 2 * variation

    def in_parts(self) -> Parts:
        """The terms on the gradient, and those on the learned filters."""
        filters = Responses(self.filters[:-2], self.transform.axes)
        threshold = threshold_of(self, self.log_hue)
        edges = _Edges(_ColourGradient(filters), threshold, jnp.exp(self.log_hue))
        texture = _Texture(filters, threshold, jnp.exp(self.log_strengths[:-2]))
        return Parts(edges, texture, _STAND_IN)

    def _strength(self, s: Array) -> float:
        return _TV_STRENGTH * (3 if len(s) > len(self.filters) else 1)

    def _gradient_length(self, s: Array, ease: Array | float) -> Array:
        """Of brightness and hue together, smoothed, and over τ."""
        squares = (abs2(divide(part, threshold_of(self, s))) for part in s[len(self.filters) - 2 :])
        return jnp.sqrt(sum_of(squares) + (_TV_SMOOTHING * ease) ** 2)


class _ColourGradient(AbstractTransform):
    """The gradient of each slice, in shape (2, slices, rows, columns). Red, green and blue are
    first rotated into brightness and two hues."""

    layout: Responses

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        return Gradient(axes=(1, 2))(self._rotated(self.layout.slices(x), x.shape, OPPONENT))

    def inverse(self, s: ArrayLike) -> Array:
        return self.layout.inverse(s)

    def is_invertible(self, shape: Shape) -> bool:
        return False

    def null_space(self, x: Array) -> Projection:
        return self.layout.null_space(x)

    def adjoint_to(self, s: Array, shape: Shape) -> Array:
        # JAX's own transpose of the rotation is a reduction, which would double a step's time.
        slices = self._rotated(Gradient(axes=(1, 2)).adjoint(s), shape, OPPONENT.T)
        return adjoint_of(self.layout.slices, shape, slices)

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        return Gradient(axes=self.layout.plane(shape)).gram_bound(frequencies, shape)

    def _rotated(self, slices: Array, shape: Shape, colours: np.ndarray) -> Array:
        if self.layout.channel_axis(shape) is None:
            return slices
        rotation = np.eye(len(slices))
        rotation[:3, :3] = 3**0.5 * colours
        columns = like(rotation.T[..., None, None], slices)
        terms = [column * part[None] for column, part in zip(columns, slices, strict=True)]
        return jax.lax.optimization_barrier(sum_of(terms))


class _Edges(Prior):
    """Total variation, and the experts' term on hue."""

    transform: _ColourGradient
    threshold: Array
    hue: Array

    def curvature(self, context: WeightContext) -> Array:
        squares = abs2(context.coefficients * reciprocal(self.threshold))
        lengths = squares[:1] + squares[1:]

        def of_tv(squared_lengths: Array) -> Array:
            return _TV_STRENGTH / 2 * jax.lax.rsqrt(squared_lengths + _TV_SMOOTHING**2)

        if not is_rgb(lengths.shape[1]):
            return of_tv(lengths)
        # Brightness and hue share their edges. Alpha counts as three channels, as they do.
        shared = of_tv((lengths[:, :1] + lengths[:, 1:2] + lengths[:, 2:3]) / 3)
        index = jax.lax.broadcasted_iota(jnp.int32, squares.shape, 1)
        colours = shared + jnp.where(index > 0, self.hue / (1 + squares / 3), 0)
        has_alpha = lengths.shape[1] == 4
        return jnp.where(index < 3, colours, 3 * of_tv(lengths)) if has_alpha else colours


class _Texture(eqx.Module):
    """The experts' terms on the learned filters."""

    filters: Responses
    threshold: Array
    strengths: Array

    def slope(self, x: Array) -> Array:
        per_threshold = reciprocal(self.threshold)
        weights = (1 if self.filters.channel_axis(x.shape) is None else 3) * self.strengths
        return self.filters.there_and_back(x, lambda s: s / (1 + (per_threshold * s) ** 2), weights)

    def hessian_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        bound = self.filters.filter_spectrum(self.strengths, frequencies, shape)
        if (axis := self.filters.channel_axis(shape)) is None or shape[axis] == 3:
            return bound
        with_alpha = np.moveaxis(np.array([1, 1, 1, 3])[:, None, None], 0, axis)
        return bound * like(with_alpha, bound)
