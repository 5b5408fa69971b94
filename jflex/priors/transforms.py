"""The transforms Ψ in which a solution is sparse, wavelets apart."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex._inputs import Axes, Shape, as_array, as_axes, as_shape, resolve_axes
from jflex._numerics import abs2, adjoint_of, on_parts, signs
from jflex.operators.base import ComplexLinear, result_dtype
from jflex.operators.functions import call_linear, trace_linear
from jflex.operators.linearity import TOLERANCE
from jflex.operators.probing import measured, probe, relative_gap, require_linear
from jflex.priors.null_space import Mean, Projection, find_null_space


class AbstractTransform(eqx.Module):
    """A linear map that takes arrays of any shape. The defaults describe an orthogonal one."""

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Array:
        """The coefficients s = Ψx."""

    @abc.abstractmethod
    def inverse(self, s: ArrayLike) -> Array:
        """Ψ⁻¹s."""

    def adjoint(self, s: ArrayLike) -> Array:
        """Ψᴴs."""
        return self.inverse(s)

    def null_space(self, x: Array) -> Projection:
        """The projection onto what Ψ maps to zero, for arrays like x."""
        return find_null_space(self, x)

    def with_default_axes(self, axes: Shape) -> Self:
        """This transform along `axes`, if it has axes and none were named."""
        if getattr(self, "axes", ()) is not None:
            return self
        along = copy.copy(self)
        object.__setattr__(along, "axes", axes)
        return along

    def _invertible(self, shape: Shape) -> bool:
        return True

    def _check(self, shape: Shape) -> None:
        """Raise if the transform is not what it claims to be on arrays of this shape."""

    def _adjoint(self, s: Array, shape: Shape) -> Array:
        """Ψᴴs, for callers that know the shape of x."""
        return self.adjoint(s)

    def _inverse_adjoint(self, x: Array, shape: Shape) -> Array:
        """Ψ⁻ᴴx, given the shape of s."""
        return self(x)

    def _pooled(self, samples: Array) -> Array:
        """Noisy estimates for each coefficient, averaged over those expected to be alike."""
        return samples.mean()

    def _diagonal(self, curvature: Array, shape: Shape) -> Array:
        """diag(Ψᴴ diag(curvature) Ψ), estimated from a few random probes."""
        probes = [signs(curvature.shape, curvature.dtype, seed=seed) for seed in range(4)]
        squares = jax.vmap(lambda s: abs2(self._adjoint(s * jnp.sqrt(curvature), shape)))
        estimate = squares(jnp.stack(probes)).mean(axis=0)
        return estimate + estimate.mean() / len(probes)  # an entry may vanish by chance


class Synthesis(ComplexLinear):
    """Ψ⁻¹ as an operator, so that `A @ Synthesis(...)` is the paper's transformed problem."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    transform: AbstractTransform

    @classmethod
    def of(cls, transform: AbstractTransform, x: Array) -> "Synthesis":
        """The inverse of `transform` on arrays like x."""
        return cls(jax.eval_shape(lambda x: transform(x), x).shape, x.shape, transform)

    def __call__(self, x: ArrayLike) -> Array:
        return self.transform.inverse(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.transform._inverse_adjoint(jnp.asarray(y), self.in_shape)


def image_axes(axes: Shape | None, shape: Shape) -> Shape:
    """The axes given, or else every axis but those of length 1 and the colours of an RGB image."""
    if axes is not None:
        return resolve_axes(axes, shape)
    if len(shape) == 3 and shape[2] == 3 and min(shape[:2]) >= 16:
        return (0, 1)
    return tuple(axis for axis, size in enumerate(shape) if size > 1) or (0,)


class Identity(AbstractTransform):
    """Ψ = I, which `transform=None` stands for."""

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.asarray(x)

    def inverse(self, s: ArrayLike) -> Array:
        return jnp.asarray(s)


class DCT(AbstractTransform):
    """The orthonormal discrete cosine transform of type II.

    Args:
        axes: The axes to transform. The default is all of them.
    """

    axes: Shape | None = eqx.field(static=True)

    def __init__(self, *, axes: Axes = None) -> None:
        self.axes = as_axes(axes)

    def __call__(self, x: ArrayLike) -> Array:
        return self._along_axes(jax.scipy.fft.dct, as_array("x", x, finite=False))

    def inverse(self, s: ArrayLike) -> Array:
        return self._along_axes(jax.scipy.fft.idct, as_array("s", s, finite=False))

    def _along_axes(self, fn: Callable[..., Array], x: Array) -> Array:
        def real(x: Array) -> Array:
            for axis in resolve_axes(self.axes or tuple(range(x.ndim)), x.shape):
                x = fn(x, axis=axis, norm="ortho")
            return x

        return on_parts(real, x)


class Gradient(AbstractTransform):
    """Forward differences, stacked on a new first axis. The last along each axis is zero.

    Args:
        axes: The axes to take differences along. The default is all of them, except the
            colour axis of an (H, W, 3) image with H and W of at least 16.
    """

    axes: Shape | None = eqx.field(static=True)

    def __init__(self, *, axes: Axes = None) -> None:
        self.axes = as_axes(axes)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)
        axes = image_axes(self.axes, x.shape)
        return jnp.stack([_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in axes])

    def adjoint(self, s: ArrayLike) -> Array:
        return self._gather(as_array("s", s, finite=False), -1)

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError(
            "Gradient has no inverse, since differences lose the mean. "
            "Solve with method=jflex.MMGKS(), which needs none."
        )

    def null_space(self, x: Array) -> Projection:
        return Mean(image_axes(self.axes, x.shape))

    def _invertible(self, shape: Shape) -> bool:
        return False

    def _diagonal(self, curvature: Array, shape: Shape) -> Array:
        return self._gather(curvature, 1)

    def _gather(self, s: Array, sign: int) -> Array:
        """For each pixel, the differences that end at it plus `sign` times those that start."""
        total = jnp.zeros(s.shape[1:], s.dtype)
        for part, axis in zip(s, image_axes(self.axes, s.shape[1:]), strict=True):
            part = lax.slice_in_dim(part, 0, part.shape[axis] - 1, axis=axis)
            total = total + _pad(part, axis, 1, 0) + sign * _pad(part, axis, 0, 1)
        return total


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)])


class Transform(AbstractTransform):
    """Your own transform, orthogonal or not.

    Args:
        forward: A linear JAX function from x to its coefficients. It may be a pytree whose
            arrays are to be learned.
        inverse: Its inverse. Without one, or if there are more coefficients than entries of x,
            only `MMGKS` and `IRN` can use the transform.
        in_shape: The shape of x. Only a direct call of `adjoint` needs it, and only if there
            is no inverse and the coefficients have another shape.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None
    in_shape: Shape | None = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array] | None = None,
        *,
        in_shape: int | Sequence[int] | None = None,
    ) -> None:
        if not callable(forward) or not (inverse is None or callable(inverse)):
            raise TypeError(
                "forward and inverse must be functions. For a matrix P, pass lambda x: P @ x."
            )
        self.forward, self.backward = forward, inverse
        self.in_shape = None if in_shape is None else as_shape("in_shape", in_shape)

    def __call__(self, x: ArrayLike) -> Array:
        return call_linear(self.forward, as_array("x", x, finite=False))

    def inverse(self, s: ArrayLike) -> Array:
        if self.backward is None:
            raise ValueError("This Transform has no inverse. Pass Transform(forward, inverse).")
        return call_linear(self.backward, as_array("s", s, finite=False))

    def adjoint(self, s: ArrayLike) -> Array:
        s = as_array("s", s, finite=False)
        if self.in_shape is not None:
            return self._adjoint(s, self.in_shape)
        if self.backward is not None:
            return self._adjoint(s, trace_linear("inverse", self.backward, s.shape)[0])
        if trace_linear("forward", self.forward, s.shape)[0] != s.shape:
            raise ValueError(
                f"The shape of x does not follow from coefficients of shape {s.shape}. "
                "Pass Transform(forward, in_shape=x.shape)."
            )
        return self._adjoint(s, s.shape)

    def _invertible(self, shape: Shape) -> bool:
        coefficients, _ = trace_linear("The transform", self.forward, shape)
        return self.backward is not None and math.prod(coefficients) == math.prod(shape)

    def _check(self, shape: Shape) -> None:
        _, dtype = trace_linear("The transform", self.forward, shape)
        require_linear("The transform", self, shape, dtype)

        def round_trip() -> Array:
            x = probe(shape, dtype, 0)
            back = self.inverse(self(x))
            return relative_gap(back, x) if back.shape == shape else jnp.ones(())

        if self.backward is not None and not (error := measured(round_trip)) <= 10 * TOLERANCE:
            raise ValueError(
                f"The transform's inverse does not undo it: inverse(forward(x)) is off by "
                f"{error:.1e} for x of shape {shape}. Correct it, or leave it out."
            )

    def _adjoint(self, s: Array, shape: Shape) -> Array:
        return adjoint_of(self, shape, s.astype(result_dtype(self, shape, s.dtype)))

    def _inverse_adjoint(self, x: Array, shape: Shape) -> Array:
        return adjoint_of(self.inverse, shape, x)


def as_transform(transform: AbstractTransform | None) -> AbstractTransform:
    """The `transform` argument of a prior, checked."""
    if transform is None:
        return Identity()
    if not isinstance(transform, AbstractTransform):
        raise TypeError(
            f"transform must be Wavelet(), DCT(), Gradient() or Transform(...), but is "
            f"{transform!r}. Wrap your own function as jflex.Transform(forward, inverse)."
        )
    return transform
