"""Sampled k-space without its gaps.

`Fourier` returns the whole grid, most of which may be zeros. A minimiser passes over its data some
fifteen times a step, and that then takes longer than the FFTs.
"""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import numpy_for
from jflex.core.numerics import abs2, like, matched, matmul, sum_of
from jflex.operators.base import ComplexLinear, Operator
from jflex.operators.structure import Structure

_SIZES = 32  # the samples are padded to one of this many counts, so that masks share a program


class Packed(ComplexLinear):
    """The samples of a centred FFT of `coils * x`, in shape (coils, samples)."""

    whole: Operator  # the same map with its gaps
    coils: Array  # with the middle of the image moved to index 0
    places: Array  # of the samples in a flattened FFT that is not centred
    slots: Array  # for each entry of that, its sample, or the index after the last
    used: Array  # false for the padding

    @classmethod
    def of(cls, whole: Operator, mask: np.ndarray, coils: Array | None) -> Self:
        coils = np.ones((1, *mask.shape), np.float32) if coils is None else coils  # type: ignore[assignment]
        shifted = numpy_for(coils).fft.ifftshift(coils, tuple(range(1, mask.ndim + 1)))
        places = np.fft.fftshift(np.arange(mask.size, dtype=np.int32).reshape(mask.shape))[mask]
        padding = -len(places) % math.ceil(mask.size / _SIZES)
        slots = np.full(mask.size, len(places) + padding, np.int32)
        slots[places] = np.arange(len(places))
        tables = np.pad(places, (0, padding)), slots, np.arange(len(places) + padding) < len(places)
        return cls(mask.shape, (len(shifted), len(places) + padding), whole, shifted, *tables)  # type: ignore[arg-type]

    def pack(self, y: Array) -> Array:
        """The samples of an array in the whole map's `out_shape`."""
        xp, axes = numpy_for(y, self.used), tuple(range(1, len(self.in_shape) + 1))
        flat = xp.fft.ifftshift(xp.reshape(xp.asarray(y), self.coils.shape), axes)
        return xp.where(self.used[None], flat.reshape(len(flat), -1)[:, self.places], 0)

    def __call__(self, x: ArrayLike) -> Array:
        coils, x = matched(self.coils, jnp.fft.ifftshift(self._input(x)))
        spectra = jnp.fft.fftn(coils * x[None], axes=range(1, coils.ndim)).reshape(len(coils), -1)
        return _taken(spectra, self.places) * like(self.used, spectra)[None] / x.size**0.5

    def adjoint(self, y: ArrayLike) -> Array:
        y = jnp.pad(self._output(y) * math.prod(self.in_shape) ** 0.5, [(0, 0), (0, 1)])
        spectra = _taken(y, self.slots).reshape(self.coils.shape)
        coils, images = matched(self.coils, jnp.fft.ifftn(spectra, axes=range(1, spectra.ndim)))
        terms = (coil.conj() * image for coil, image in zip(coils, images, strict=True))
        return jnp.fft.fftshift(sum_of(terms))

    def structure(self) -> Structure:
        def diagonal(weights: Array) -> Array:
            shares = jnp.where(self.used[None], weights, 0).sum(axis=1) / math.prod(self.in_shape)
            gains = like(abs2(self.coils), shares).reshape(len(shares), -1)
            return jnp.fft.fftshift(matmul(shares, gains).reshape(self.in_shape))

        return Structure(gram_diagonal=diagonal, gram_spectrum=self.whole.gram_spectrum)


def _taken(rows: Array, index: Array) -> Array:
    return rows.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
