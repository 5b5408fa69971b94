"""The noise level, from the frequencies of b that hold the least signal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex._numerics import abs2, divide, eps, like, normalise, times

_SHORTEST = 8  # an axis shorter than this, such as colour, has no frequencies to speak of
_MARGIN = 1.5  # standard errors


def from_quiet_frequencies(b: Array, blur: Array | None) -> Array:
    """‖e‖, from the mean power of b where an image's 1 / |ω| spectrum, blurred, is weakest.

    With no blur given, those are simply the highest frequencies. A narrower band holds less
    signal but gives a noisier mean, so this tries many and keeps the lowest upper bound.
    """
    axes = tuple(axis for axis, size in enumerate(b.shape) if size >= _SHORTEST)
    if not axes:
        return jnp.asarray(jnp.inf, b.real.dtype)
    power, spread = _periodogram(b, axes)
    signal = _expected_signal(b, axes, blur)

    def band_means(weights: Array) -> tuple[Array, Array, Array]:
        weights = divide(weights, weights.sum())
        margin = _MARGIN * jnp.sqrt(spread * jnp.sum(weights**2))
        return jnp.sum(weights * power), jnp.sum(weights * signal), margin

    def band(cutoff: Array) -> Array:
        return 1 / (1 + signal / cutoff)

    def upper_bound(cutoff: Array) -> Array:
        mean, _, margin = band_means(band(cutoff) ** 4)
        return jnp.where(margin < 0.5, mean / (1 - jnp.minimum(margin, 0.5)), jnp.inf)

    cutoffs = jnp.asarray(np.logspace(0, -12, 19), power.dtype)
    cutoff = cutoffs[jnp.argmin(jax.lax.map(upper_bound, jax.lax.stop_gradient(cutoffs)))]
    variance = upper_bound(cutoff)
    if blur is not None:
        # Under a mild blur even that band holds signal. If a wider one has clearly more power,
        # follow the trend down to where the blur would pass nothing. Overshoot a little:
        # when signal outweighs noise at every frequency, too low an estimate does no harm.
        _, near, _ = band_means(band(cutoff) ** 4)
        mean, far, margin = band_means(band(cutoff) ** 2)
        slope = divide(jnp.maximum(mean * (1 - margin) - variance, 0), far - near)
        variance = jnp.maximum(variance - 1.2 * slope * near, variance / 1e4)
    return jnp.sqrt(b.size * variance + eps(b) ** 2)


def _along(axis: int, values: np.ndarray, b: Array) -> Array:
    return like(np.expand_dims(values, [i for i in range(b.ndim) if i != axis]), b.real)


def _periodogram(b: Array, axes: tuple[int, ...]) -> tuple[Array, float]:
    """The power at each frequency, and how many neighbours count as one independent sample.

    The edges are tapered, since a jump across them would leak into every frequency.
    """
    spread = 1.0 if jnp.iscomplexobj(b) else 2.0
    for axis in axes:
        t = (np.arange(b.shape[axis]) + 0.5) / b.shape[axis]
        window = np.sin(np.pi / 2 * np.sin(np.pi * np.minimum(2 * np.minimum(t, 1 - t), 0.5)) ** 2)
        window /= np.sqrt(np.mean(window**2))
        b, spread = times(_along(axis, window, b), b), spread * float(np.mean(window**4))
    return abs2(_fft(b, axes)), spread


def _expected_signal(b: Array, axes: tuple[int, ...], blur: Array | None) -> Array:
    """The power that the signal should have at each frequency, at most 1."""
    sines = [_along(i, np.sin(np.pi * np.fft.fftfreq(b.shape[i])) ** 2, b) for i in axes]
    if blur is None:
        signal = functools.reduce(jnp.multiply, [1 - sine for sine in sines]) ** 2
    else:
        kernel = normalise(blur)[0]
        for axis, (size, period) in enumerate(zip(kernel.shape, b.shape, strict=True)):
            if size > 1 or axis in axes:  # pad to the image's size, or wrap around it
                widths = [(0, -size % period if i == axis else 0) for i in range(b.ndim)]
                kernel = jnp.stack(
                    jnp.split(jnp.pad(kernel, widths), -(-size // period), axis)
                ).sum(0)
        signal = abs2(_fft(kernel, axes)) / (sum(sines) + 1 / b.size)
    return jnp.broadcast_to(divide(signal, signal.max()), b.shape)


def _fft(x: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        x = jnp.fft.fft(x, axis=axis, norm="ortho")
    return x
