"""One periodized wavelet level along one axis."""

import functools

import jax.numpy as jnp
import jaxwt
import numpy as np
import pywt
from jax import lax
from jaxtyping import Array


@functools.cache
def filter_bank(name: str) -> pywt.Wavelet:
    """The filters of a PyWavelets family; an orthogonal family's made so to the last digit.

    The published symlet taps are orthogonal only to about 1e-12. One Gauss-Newton step on the
    conditions Σ h[i] h[i + 2j] = δⱼ removes that, and moves the taps about as much.
    """
    wavelet = pywt.Wavelet(name)
    if not wavelet.orthogonal:
        return wavelet
    h = np.array(wavelet.rec_lo)
    shifts = np.stack([np.eye(h.size, k=j) + np.eye(h.size, k=-j) for j in range(0, h.size, 2)])
    defect = shifts @ h @ h / 2 - np.eye(len(shifts))[0]
    h -= np.linalg.lstsq(shifts @ h, defect, rcond=1e-6)[0]
    g = h[::-1] * (-1) ** np.arange(h.size)
    return pywt.Wavelet(name, filter_bank=[h[::-1], g[::-1], h, g])


def _wrap(x: Array, margin: int) -> Array:
    return jnp.pad(x, [(0, 0), (margin, margin)], "wrap")


def analyse(x: Array, name: str, axis: int) -> tuple[Array, Array]:
    """The low and high halves of a real array of even length along `axis`.

    jaxwt has no periodization mode, so the signal is wrapped around first, and the
    coefficients that saw jaxwt's own padding are cropped.
    """
    wavelet = filter_bank(name)
    x = jnp.moveaxis(x, axis, -1)
    margin, half = wavelet.dec_len // 2 - 1, x.shape[-1] // 2
    rows = _wrap(x.reshape(-1, 2 * half), margin)
    low, high = (
        jnp.moveaxis(band[:, margin : margin + half].reshape(*x.shape[:-1], half), -1, axis)
        for band in jaxwt.wavedec(rows, wavelet, mode="zero", level=1)
    )
    return low, high


def synthesise(low: Array, high: Array, name: str, axis: int) -> Array:
    """The inverse of `analyse`."""
    wavelet = filter_bank(name)
    bands = [jnp.moveaxis(band, axis, -1) for band in (low, high)]
    *others, half = bands[0].shape
    margin = wavelet.dec_len // 2 - 1
    rows = jaxwt.waverec([_wrap(band.reshape(-1, half), margin) for band in bands], wavelet)
    return jnp.moveaxis(rows[:, margin : margin + 2 * half].reshape(*others, 2 * half), -1, axis)


def analyse_haar(x: Array, name: str, axis: int) -> tuple[Array, Array]:
    """`analyse` for two taps, by strided slices, which is several times faster than convolving."""
    even, odd = (lax.slice_in_dim(x, start, None, 2, axis) for start in (0, 1))
    return (even + odd) * 0.5**0.5, (even - odd) * 0.5**0.5


def synthesise_haar(low: Array, high: Array, name: str, axis: int) -> Array:
    """The inverse of `analyse_haar`."""
    pairs = jnp.stack([low + high, low - high], axis + 1) * 0.5**0.5
    return lax.collapse(pairs, axis, axis + 2)
