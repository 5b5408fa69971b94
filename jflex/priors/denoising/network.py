"""The shipped network as a denoiser of whatever x may be: grey, colour, complex or a volume."""

import functools
import importlib.resources
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.channels import colour_axis_of, plane_of
from jflex.core.inputs import Shape, as_array, trainable
from jflex.core.numerics import abs2, divide, eps, join_parts, like, matmul, square_root
from jflex.priors.denoising.unet import Weights, denoised
from jflex.priors.transforms.responses import OPPONENT

_SMOOTHING = 9  # the side of the square over which a complex picture's phase is averaged, twice


class Network(eqx.Module):
    """`f(x, sigma)` for a `Denoiser`."""

    weights: Weights
    axes: Shape | None = eqx.field(static=True, default=None)

    def __call__(self, x: ArrayLike, sigma: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)
        plane = self._plane(x)
        coloured = colour_axis_of(x.shape, self.axes, plane) is not None and x.dtype.kind == "f"
        moved, sigma = jnp.moveaxis(x, plane, (-2, -1)), like(sigma, x.real)
        slices = moved.reshape(-1, *moved.shape[-2:])
        done = [self._colour(slices[:3], sigma)] if coloured else []
        if len(rest := slices[3 * coloured :]):
            # One slice at a time, since its features take a hundred times its own memory.
            one = functools.partial(
                self._grey if x.dtype.kind == "f" else self._complex, sigma=sigma
            )
            done.append(one(rest[0])[None] if len(rest) == 1 else lax.map(one, rest))
        return jnp.moveaxis(jnp.concatenate(done).reshape(moved.shape), (-2, -1), plane)

    def in_turn(self, x: Array, sigma: Array, step: Array) -> Array:
        """The same, with x mirrored in one of four ways. The network errs differently on each, so
        over the steps of a solve its errors cancel, where they would otherwise add up."""

        def mirrored(x: Array) -> Array:
            for axis, count in zip(self._plane(x), (step, (step + 1) // 2), strict=True):
                x = jnp.where(count % 2 == 1, jnp.flip(x, axis), x)
            return x

        return mirrored(self(mirrored(x), sigma))

    def with_default_axes(self, axes: Shape) -> Self:
        """Along these axes, unless it has its own."""
        return self if self.axes is not None else type(self)(self.weights, axes)

    def _plane(self, x: Array) -> Shape:
        return plane_of(x.shape, self.axes, "Denoiser.pretrained()")

    def _grey(self, x: Array, sigma: Array) -> Array:
        return self._planes(x[..., None], sigma)[..., 0]

    def _colour(self, rgb: Array, sigma: Array) -> Array:
        """As brightness and two hues. That basis is orthonormal, so white noise stays white."""
        basis, rgb = like(3**0.5 * OPPONENT, rgb), jnp.moveaxis(rgb, 0, -1)
        return jnp.moveaxis(matmul(self._planes(matmul(rgb, basis.T), sigma), basis), -1, 0)

    def _complex(self, x: Array, sigma: Array) -> Array:
        """Without its smooth phase, the real part is a picture and the imaginary one is faint."""
        phase = _smooth_phase(x)
        turned = x * phase.conj()
        parts = self._planes(jnp.stack([turned.real, turned.imag], -1), sigma)
        return join_parts(jnp.moveaxis(parts, -1, 0)) * phase

    def _planes(self, x: Array, sigma: Array) -> Array:
        weights = {name: like(array, x) for name, array in self.weights.items()}
        return denoised(weights, x[None], sigma[None])[0]


def _smooth_phase(x: Array) -> Array:
    """The phase of x once it is blurred, as numbers of size 1."""
    for axis in 0, 1, 0, 1:
        window = [_SMOOTHING if i == axis else 1 for i in (0, 1)]
        x = lax.reduce_window(x, 0, lax.add, window, (1, 1), "SAME")
    x = divide(x, jnp.abs(lax.stop_gradient(x)).max())
    x = jnp.where(abs2(x) > eps(x) ** 2, x, 1)
    return divide(x, square_root(abs2(x)))


def shipped_weights() -> Weights:
    """They are stored in half precision."""
    return trainable(_stored())


@functools.cache
def _stored() -> dict[str, np.ndarray]:
    with (importlib.resources.files(__package__) / "network.npz").open("rb") as file:
        return {name: array.astype("f4") for name, array in np.load(file).items()}
