"""The problems of Chung and Gazzola's paper, and a photograph, in JAX's default precision."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike

import jflex
from jflex.problems._arguments import require_size
from jflex.problems._images import camera, shepp_logan, sparse_scene
from jflex.problems._psfs import disk_psf, speckle_psf


class Example(eqx.Module):
    """A problem whose answer is known: b = A(x_true) + e.

    Attributes:
        A: The operator.
        b: The noisy data.
        x_true: The exact solution.
        noise_norm: ‖e‖.
    """

    A: jflex.Operator
    b: Array
    x_true: Array
    noise_norm: Array


def add_noise(b: ArrayLike, noise_level: ArrayLike, *, seed: int = 0) -> tuple[Array, Array]:
    """b + e and ‖e‖, for white Gaussian noise e with ‖e‖ = noise_level · ‖b‖."""
    if np.isscalar(noise_level) and not 0 <= np.asarray(noise_level) < np.inf:
        raise ValueError(
            f"noise_level must be finite and zero or positive, but is {noise_level!r}."
        )
    clean = jnp.asarray(b)
    clean = clean if jnp.issubdtype(clean.dtype, jnp.inexact) else clean.astype(float)
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *clean.shape))
    e = real + 1j * imaginary if jnp.iscomplexobj(clean) else real
    noise_norm = jnp.asarray(noise_level, clean.real.dtype) * jnp.linalg.norm(clean.ravel())
    e = jnp.asarray(e / np.linalg.norm(e), clean.dtype)
    return clean + noise_norm.astype(clean.dtype) * e, noise_norm


def _example(A: Any, x_true: np.ndarray, noise_level: float, seed: int) -> Example:
    A, x = jflex.as_operator(A), jnp.asarray(x_true)
    b, noise_norm = add_noise(A(x), noise_level, seed=seed)
    return Example(A, b, x, noise_norm)


def heat(size: int = 512, *, noise_level: float = 1e-4, seed: int = 0) -> Example:
    """The inverse heat equation, a Volterra equation whose solution is a short pulse.

    The kernel is t^(−3/2) exp(−1 / 4t) / (2√π) on [0, 1], discretised by the midpoint rule, as
    in Hansen's Regularization Tools.
    """
    require_size(size, 2)
    t = (np.arange(size) + 0.5) / size
    kernel = t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi) * size)
    s = 20 * np.arange(1, size + 1) / size
    pieces = [0.75 * s**2 / 4, 0.75 + (s - 2) * (3 - s), 0.75 * np.exp(-2 * (s - 3))]
    pulse = np.select([s < 2, s < 3, s <= 10], pieces)
    return _example(scipy.linalg.toeplitz(kernel, np.zeros(size)), pulse, noise_level, seed)


def haar_signal(*, noise_level: float = 1e-2, seed: int = 0) -> Example:
    """64 samples with 8 nonzero one-level Haar coefficients, under a Gaussian blur of variance
    2.25 and band 5."""
    pairs = np.zeros(32)
    pairs[[5, 6, 7, 14, 15, 22, 23, 24]] = 1, 1, 1, 2, 2, 0.8, 1.5, 1.5
    psf = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 2.25))
    A = jflex.Blur(psf / psf.sum(), 64, boundary="zero")
    return _example(A, np.repeat(pairs, 2), noise_level, seed)


def atmospheric_blur(size: int = 256, *, noise_level: float = 0.05, seed: int = 0) -> Example:
    """`sparse_scene` under an image-sized `speckle_psf`, after the paper's Experiment 1."""
    scene = sparse_scene(size)
    A = jflex.Blur(speckle_psf(size, turbulence=size / 32), scene.shape)
    return _example(A, scene, noise_level, seed)


def defocus(
    size: int = 256, *, radius: float = 4, noise_level: float = 0.01, seed: int = 0
) -> Example:
    """`camera` under a `disk_psf`: the paper's Experiment 2. It needs scikit-image."""
    image = camera(size)
    return _example(jflex.Blur(disk_psf(radius), image.shape), image, noise_level, seed)


def photograph(
    size: int = 256, *, radius: float = 4, noise_level: float = 0.01, seed: int = 0
) -> Example:
    """A frame cut from a larger defocused `camera`, so that light comes in from past its edges.

    `x_true` is the whole scene, and `A.crop(x_true)` the frame. It needs scikit-image.
    """
    require_size(size)
    A = jflex.Blur(disk_psf(radius), (size, size), boundary="unknown")
    return _example(A, camera(A.in_shape[0]), noise_level, seed)


def tomography(
    size: int = 256, *, views: int = 90, noise_level: float = 0.01, seed: int = 0
) -> Example:
    """`shepp_logan` from `views` angles over half a turn: the paper's Experiment 3.

    Each angle has round(√2 · size) rays, the outer two √2 · size apart.
    """
    image, width = shepp_logan(size), np.sqrt(2) * size
    angles, detectors = np.linspace(0, np.pi, views, endpoint=False), round(width)
    spacing = width / (detectors - 1)
    A = jflex.ParallelBeam(image.shape, angles, detectors=detectors, spacing=spacing)
    return _example(A, image, noise_level, seed)
