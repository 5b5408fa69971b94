"""Sampled k-space, as in Cartesian MRI."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array, as_numbers, is_readable, is_traced, numpy_for, warn
from jflex.core.numerics import abs2, like
from jflex.operators.base import ComplexLinear
from jflex.operators.mri.packed import Packed
from jflex.operators.structure import Structure

_WORTH_PACKING = 2**16  # entries of the output: fewer stay in the CPU's cache
_FAULTS = (
    "if k-space is not centred, shift it",
    "if mask is true where b was not sampled, correct mask",
    "if the maps are off, estimate coils anew",
)


class Fourier(ComplexLinear):
    """The centred, orthonormal FFT of `coils * x`, sampled where `mask` is true.

    The output is the whole grid, (coils, *mask.shape), with zeros where nothing was sampled, and
    `solve` does not count those as data. Frequency zero and the middle of the image are both at
    index `size // 2`. This is the SENSE model of Pruessmann and others (1999), and equals SigPy's
    `Sense` with the mask for its weights.

    Args:
        mask: Which frequencies were sampled, in the shape of the image or volume.
        coils: The coils' sensitivities, in shape (coils, *mask.shape). With None there is one
            even coil, and the output has no axis for it. Where all are zero, only the prior
            decides x, so blank that part. The solve then converges sooner with
            `x0=A.adjoint(kspace)`.
    """

    mask: Array
    coils: Array | None

    def __init__(self, mask: ArrayLike, *, coils: ArrayLike | None = None) -> None:
        self.mask = _as_mask(mask)
        self.coils = None if coils is None else as_array("coils", coils)
        self.in_shape = self.mask.shape
        self.out_shape = self.in_shape if self.coils is None else self.coils.shape
        if self.coils is not None and self.out_shape[1:] != self.in_shape:
            if self.out_shape[:-1] == self.in_shape:
                cure = "The coils look last: pass np.moveaxis(coils, -1, 0)."
            elif self.out_shape == self.in_shape:
                cure = "Give one mask for all coils, such as mask[0]; or for one coil, coils[None]."
            else:
                cure = "Both must cover the whole grid. Use np.broadcast_to for a mask of lines."
            raise ValueError(
                f"coils has shape {self.out_shape} and mask has shape {self.in_shape}, but coils "
                f"must have shape (coils, *mask.shape). {cure}"
            )
        if self.coils is not None and is_readable(self.coils) and not np.any(np.asarray(coils)):
            warn("coils is zero everywhere, so the data show nothing of x. Check its source.")

    def __call__(self, x: ArrayLike) -> Array:
        x = _complex(self._input(x))
        seen = x if self.coils is None else like(self.coils, x) * x[None]
        return jnp.where(self._data_mask(), self._centred(jnp.fft.fftn, seen), 0)

    def adjoint(self, y: ArrayLike) -> Array:
        sampled = jnp.where(self._data_mask(), _complex(self._output(y)), 0)
        seen = self._centred(jnp.fft.ifftn, sampled)
        return seen if self.coils is None else jnp.sum(like(self.coils, seen).conj() * seen, 0)

    def structure(self) -> Structure:
        return Structure(
            gram_diagonal=self._gram_diagonal,
            gram_spectrum=self._gram_spectrum,
            data_mask=self._data_mask,
            check_data=self._check_data,
            unmeasured=self._unmeasured,
            likely_faults=lambda: _FAULTS[: 2 if self.coils is None else 3],
            packed=self._packed,
        )

    def _packed(self) -> Packed | None:
        if is_traced(self.mask) or math.prod(self.out_shape) < _WORTH_PACKING:
            return None
        mask = np.asarray(self.mask)
        return Packed.of(self, mask, self.coils) if mask.mean() < 0.5 else None

    def _data_mask(self) -> Array:
        return numpy_for(self.mask).broadcast_to(self.mask, self.out_shape)

    def _check_data(self, b: np.ndarray) -> None:
        mask = np.asarray(self.mask)
        power = (np.abs(b) ** 2).reshape(-1, *mask.shape).sum(axis=0) * mask
        if axes := [i - mask.ndim for i in range(mask.ndim) if _peaks_at_the_ends(power, mask, i)]:
            warn(
                "b is strongest at the ends of its axes, as an FFT leaves it, but Fourier wants "
                f"centred k-space. Pass np.fft.fftshift(b, axes={tuple(axes)}), and shift the mask "
                "likewise if it was made to match."
            )

    def _unmeasured(self, b: np.ndarray) -> np.ndarray:
        sizes = np.abs(b)
        zeros, least = sizes == 0, sizes.min(where=sizes > 0, initial=np.inf)
        # Zeros may be true if other data are as small as rounding, or if they are integers and
        # those next to zero are as common. A few zeros do no harm.
        exact = least < 10 * np.finfo(sizes.dtype).eps * sizes.max(where=sizes > 0, initial=0)
        many = np.count_nonzero(zeros) > np.count_nonzero(sizes == least) + min(self.in_shape) // 4
        return zeros & (many and not exact)

    def _gram_diagonal(self, weights: Array) -> Array:
        shares = jnp.where(self._data_mask(), weights, 0).mean(self._axes, keepdims=True)
        return shares if self.coils is None else jnp.sum(shares * like(abs2(self.coils), shares), 0)

    def _gram_spectrum(self) -> Array:
        dtype = np.float32 if self.coils is None else self.coils.real.dtype
        sampled = jnp.fft.ifftshift(self.mask).astype(dtype)
        if self.coils is None:
            return sampled
        # Each coil spreads a frequency over its neighbours, and so sees some that were skipped.
        spread = abs2(jnp.fft.fftn(self.coils, axes=self._axes, norm="forward")).sum(axis=0)
        return jnp.abs(jnp.fft.ifftn(jnp.fft.fftn(sampled) * jnp.fft.fftn(spread).conj()))

    @property
    def _axes(self) -> Shape:
        return tuple(range(-len(self.in_shape), 0))

    def _centred(self, fft: Callable[..., Array], x: Array) -> Array:
        shifted = jnp.fft.ifftshift(x, self._axes)
        return jnp.fft.fftshift(fft(shifted, axes=self._axes, norm="ortho"), self._axes)


def _complex(x: Array) -> Array:
    return x.astype(np.result_type(x.dtype, 1j))


def _as_mask(mask: ArrayLike) -> Array:
    wanted = "true or false (pass others as weights)"
    values = as_numbers("mask", mask, lambda v: (v == 0) | (v == 1), wanted)
    if not 1 <= values.ndim <= 3:
        raise ValueError(
            f"mask has shape {values.shape}. Give it the shape of the image or volume, with no "
            "axis for the coils."
        )
    if not is_traced(values) and not values.any():
        raise ValueError("mask is false everywhere, so nothing was sampled. Check its source.")
    return values == 1


def _peaks_at_the_ends(power: np.ndarray, mask: np.ndarray, axis: int) -> bool:
    """Whether the samples in the outer quarter of this axis far outweigh the middle quarter's."""
    size = mask.shape[axis]
    distance = np.abs(np.arange(size) - size // 2) / size
    parts = np.flatnonzero(distance > 3 / 8), np.flatnonzero(distance < 1 / 8)
    outer, inner = (power.take(p, axis).sum() for p in parts)
    outers, inners = (mask.take(p, axis).sum() for p in parts)  # how many samples
    return bool(size >= 8 and outers >= 8 and outer * max(inners, 1) > 10 * inner * outers)
