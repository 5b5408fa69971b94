"""What the solvers ask of a transform Ψ."""

import abc
import copy
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.channels import channel_axis_of
from jflex.core.inputs import Shape, resolve_axes
from jflex.core.numerics import abs2, signs
from jflex.operators.base import ComplexLinear
from jflex.priors.transforms.null_space import Projection, find_null_space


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

    def names_axes(self) -> bool:
        """Whether it may refer to axes of x by their place, so that they must not be moved."""
        return True

    def is_invertible(self, shape: Shape) -> bool:
        """Whether Ψ is square and has an inverse, on arrays of this shape."""
        return True

    def is_identity(self) -> bool:
        """Whether the coefficients are x itself."""
        return False

    def check_shape(self, shape: Shape) -> None:
        """Raise if the transform is not what it claims to be on arrays of this shape."""

    def adjoint_to(self, s: Array, shape: Shape) -> Array:
        """Ψᴴs, for callers that know the shape of x."""
        return self.adjoint(s)

    def inverse_adjoint(self, x: Array, shape: Shape) -> Array:
        """Ψ⁻ᴴx, given the shape of s."""
        return self(x)

    def gram_spectrum(
        self, curvature: Array, frequencies: tuple[Array, ...], shape: Shape
    ) -> Array | None:
        """The eigenvalues of Ψᴴ diag(curvature) Ψ at these frequencies along each axis, were the
        curvature everywhere its typical value; or None unless Ψ is made of convolutions."""
        return None

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array | None:
        """The eigenvalues, at these frequencies, of a periodic convolution that lies just above
        ΨᴴΨ; or None if none is known."""
        return jnp.ones((1,) * len(shape), frequencies[0].dtype)

    def average_alike(self, samples: Array) -> Array:
        """Noisy estimates for each coefficient, averaged over those expected to be alike."""
        return samples.mean()

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        """diag(Ψᴴ diag(curvature) Ψ), estimated from a few random probes."""
        probes = [signs(curvature.shape, curvature.dtype, seed=seed) for seed in range(4)]
        squares = jax.vmap(lambda s: abs2(self.adjoint_to(s * jnp.sqrt(curvature), shape)))
        estimate = squares(jnp.stack(probes)).mean(axis=0)
        return estimate + estimate.mean() / len(probes)  # an entry may vanish by chance


class Synthesis(ComplexLinear):
    """Ψ⁻¹ as an operator, so that `A @ Synthesis(...)` is the paper's transformed problem."""

    transform: AbstractTransform

    @classmethod
    def of(cls, transform: AbstractTransform, x: Array) -> "Synthesis":
        """The inverse of `transform` on arrays like x."""
        return cls(jax.eval_shape(lambda x: transform(x), x).shape, x.shape, transform)

    def __call__(self, x: ArrayLike) -> Array:
        return self.transform.inverse(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.transform.inverse_adjoint(jnp.asarray(y), self.in_shape)


def image_axes(axes: Shape | None, shape: Shape) -> Shape:
    """The axes given, or else every axis but those of length 1 and the colours of an RGB image."""
    if axes is not None:
        return resolve_axes(axes, shape)
    if channel_axis_of(shape, surely=True):
        return (0, 1)
    return tuple(axis for axis, size in enumerate(shape) if size > 1) or (0,)


class Identity(AbstractTransform):
    """Ψ = I, which `transform=None` stands for."""

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.asarray(x)

    def inverse(self, s: ArrayLike) -> Array:
        return jnp.asarray(s)

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        return curvature

    def is_identity(self) -> bool:
        return True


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
