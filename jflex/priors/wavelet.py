"""The discrete wavelet transform as a square map, for any size."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Axes, Shape, as_array, as_axes, as_count, as_shape
from jflex.core.numerics import adjoint_of, divide, eps, like, on_parts
from jflex.core.tracing import sealed
from jflex.priors import filter_bank
from jflex.priors.transforms.base import AbstractTransform, image_axes


class Wavelet(AbstractTransform):
    """A periodized wavelet transform that returns one array shaped like x.

    On sizes divisible by 2**levels it equals PyWavelets' "periodization" mode, laid out as by
    `pywt.coeffs_to_array`. On others an odd last sample passes unchanged to the next level, so
    the transform stays orthogonal for orthogonal families.

    Args:
        name: A discrete family of PyWavelets, such as "haar", "db4", "sym8" or "bior4.4".
        levels: How many times to halve. Each axis needs at least 2**levels samples.
        axes: The axes to transform. The default is all of them, except the colour axis of an
            (H, W, 3) image with H and W of at least 16.
    """

    name: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    axes: Shape | None = eqx.field(static=True)

    def __init__(self, name: str = "haar", *, levels: int = 3, axes: Axes = None) -> None:
        if name not in pywt.wavelist(kind="discrete") or name == "dmey":  # dmey does not invert
            raise ValueError(
                f"name={name!r} is not an exactly invertible discrete wavelet. Use 'haar', or one "
                "of the families db, sym, coif, bior and rbio, such as 'db4' or 'sym8'."
            )
        self.name, self.levels, self.axes = str(name), as_count("levels", levels), as_axes(axes)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)
        return on_parts(lambda x: _whole(Wavelet._analyse, self, x), x)

    def inverse(self, s: ArrayLike) -> Array:
        s = as_array("s", s, finite=False)
        return on_parts(lambda s: _whole(Wavelet._synthesise, self, s), s)

    def adjoint(self, s: ArrayLike) -> Array:
        s = as_array("s", s, finite=False)
        return self.inverse(s) if self._orthogonal else adjoint_of(self, s.shape, s)

    def bands(self, shape: int | Sequence[int]) -> np.ndarray:
        """Each coefficient's level: 1 for the finest details, up to `levels` for the coarsest,
        and 0 for the approximation. `per_level[T.bands(shape)]` makes a `scale` for `Lp`."""
        corner = as_shape("shape", shape)
        axes, labels = self._axes(corner), np.empty(corner, np.int32)
        for level in (*range(1, self.levels + 1), 0):
            labels[tuple(map(slice, corner))] = level
            corner = _low_corner(corner, axes)
        return labels

    @property
    def _orthogonal(self) -> bool:
        return pywt.Wavelet(self.name).orthogonal

    @property
    def _haar(self) -> bool:
        return pywt.Wavelet(self.name).dec_len == 2

    def inverse_adjoint(self, x: Array, shape: Shape) -> Array:
        return self(x) if self._orthogonal else adjoint_of(self.inverse, shape, x)

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array | None:
        return super().gram_bound(frequencies, shape) if self._orthogonal else None

    def average_alike(self, samples: Array) -> Array:
        # Levels differ by orders of magnitude. Levelling them fully would stir up the noise in
        # the finest, so each goes halfway, on a log scale, from the overall mean to its own.
        bands = self.bands(samples.shape)
        sums = jax.ops.segment_sum(samples.ravel(), bands.ravel(), self.levels + 1)
        ratios = divide(sums / like(np.bincount(bands.ravel()), sums), samples.mean())
        return samples.mean() * jnp.sqrt(ratios + eps(ratios))[bands]

    def _axes(self, shape: Shape) -> Shape:
        axes = image_axes(self.axes, shape)
        shortest = min(shape[axis] for axis in axes)
        if shortest < 2**self.levels:
            raise ValueError(
                f"levels={self.levels} is too many for shape {shape}: an axis of length "
                f"{shortest} allows at most {shortest.bit_length() - 1}. Lower levels, or leave "
                "that axis out with axes=."
            )
        return axes

    def _analyse(self, x: Array, axes: Shape, levels: int) -> Array:
        if levels == 0:
            return x
        split = filter_bank.analyse_haar if self._haar else filter_bank.analyse
        for axis in axes:
            paired, odd = jnp.split(x, [x.shape[axis] // 2 * 2], axis)
            low, high = split(paired, self.name, axis)
            x = jnp.concatenate([low, odd, high], axis)
        corner = lax.slice(x, (0,) * x.ndim, _low_corner(x.shape, axes))
        return lax.dynamic_update_slice(x, self._analyse(corner, axes, levels - 1), (0,) * x.ndim)

    def _synthesise(self, s: Array, axes: Shape, levels: int) -> Array:
        if levels == 0:
            return s
        merge = filter_bank.synthesise_haar if self._haar else filter_bank.synthesise
        corner = lax.slice(s, (0,) * s.ndim, _low_corner(s.shape, axes))
        s = lax.dynamic_update_slice(s, self._synthesise(corner, axes, levels - 1), (0,) * s.ndim)
        for axis in axes:
            size = s.shape[axis]
            low, odd, high = jnp.split(s, [size // 2, (size + 1) // 2], axis)
            s = jnp.concatenate([merge(low, high, self.name, axis), odd], axis)
        return s


@sealed
def _whole(levels: Callable[..., Array], wavelet: Wavelet, x: Array) -> Array:
    return levels(wavelet, x, wavelet._axes(x.shape), wavelet.levels)


def _low_corner(shape: Shape, axes: Shape) -> Shape:
    return tuple((size + 1) // 2 if axis in axes else size for axis, size in enumerate(shape))
