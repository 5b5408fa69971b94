"""Small inverse problems for the denoiser to be trained through, with the flaws of real data."""

import io
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from PIL import Image
from scenes import Scenes
from scipy import ndimage

import jflex

SIDE, PSF_SIDE, VIEWS, COILS = 64, 25, 26, 4
_RADII = np.hypot(*np.mgrid[:PSF_SIDE, :PSF_SIDE] - PSF_SIDE // 2)


class Exercise(NamedTuple):
    x: np.ndarray
    A: jflex.Operator
    b: np.ndarray
    weights: np.ndarray | None
    lam: np.ndarray


def blurred(rng: np.random.Generator, scenes: Scenes, kind: str = "grey") -> Exercise:
    """By a shake, a disc or a Gaussian. The solve may be told its size a little wrongly."""
    x, psf_of = scenes.draw(rng, SIDE, kind), _psf_family(rng)
    true = psf_of(rng.uniform(0.92, 1.08) if rng.random() < 0.25 else 1)
    padded = np.roll(np.pad(true, (0, SIDE - PSF_SIDE)), -(PSF_SIDE // 2), (0, 1))
    clean = np.fft.irfft2(np.fft.rfft2(x.T) * np.fft.rfft2(padded.T)).T
    A = jflex.Blur(psf_of(1), x.shape, boundary="periodic", axes=(0, 1))
    return _posed(rng, x, A, _spoilt(rng, clean, _between(rng, 0.003, 0.045)))


def blurred_in_colour(rng: np.random.Generator, scenes: Scenes) -> Exercise:
    return blurred(rng, scenes, "colour")


def masked(rng: np.random.Generator, scenes: Scenes) -> Exercise:
    """With a tenth of the pixels missing, as in a trial for λ; or with most of them."""
    x, share = scenes.draw(rng, SIDE, "grey"), rng.choice([0.9, rng.uniform(0.2, 0.7)])
    b = _spoilt(rng, x, _between(rng, 0.03, 0.2) if share == 0.9 else _between(rng, 0.003, 0.08))
    return _posed(rng, x, jflex.Blur(np.ones((1, 1)), x.shape), b, rng.random(x.shape) < share)


def scanned(rng: np.random.Generator, scenes: Scenes) -> Exercise:
    """CT from few views, projected from a grid twice as fine."""
    fine = scenes.draw(rng, 2 * SIDE, "grey", drawn_share=0.5)
    if rng.random() < 0.5:  # an object in air, with or without a dense shell
        reach = np.hypot(*(np.indices(fine.shape).T - SIDE).T / rng.uniform(42, 62, (2, 1, 1)))
        shell = reach > rng.choice([1, rng.uniform(0.88, 0.97)])
        fine = (reach < 1) * np.where(shell, fine.mean() + rng.uniform(0.2, 1), fine)
    angles = ((np.arange(VIEWS) + rng.random()) * np.pi / VIEWS).astype("f4")
    clean = np.reshape(_project(fine.astype("f4"), angles), (VIEWS, -1, 2)).mean(2) / 2
    b = clean + _between(rng, 0.002, 0.03) * clean.mean() * rng.standard_normal(clean.shape)
    A = jflex.ParallelBeam((SIDE, SIDE), angles, detectors=clean.shape[1])
    return _posed(rng, fine.reshape(SIDE, 2, SIDE, 2).mean((1, 3)), A, b)


def in_k_space(rng: np.random.Generator, scenes: Scenes) -> Exercise:
    """MRI with several coils, from scattered samples or from whole rows."""
    x, radii = scenes.draw(rng, SIDE, "complex"), np.abs(np.mgrid[:SIDE, :SIDE] - SIDE // 2)
    if rng.random() < 0.3:
        mask = (rng.random((SIDE, 1)) < rng.uniform(0.15, 0.4)) | (radii[0] < 4)
    else:
        density = rng.uniform(0.15, 0.5) / (1 + np.hypot(*radii) / rng.uniform(10, 50))
        mask = (rng.random(x.shape) < density) | (radii.max(0) < 4)
    knots = rng.standard_normal((COILS, 3, 3, 2)) @ [1, 1j]
    coils = ndimage.zoom(knots, (1, SIDE / 3, SIDE / 3), order=2)
    A = jflex.Fourier(mask, coils=(coils / np.linalg.norm(coils, axis=0)).astype("c8"))
    noise = _between(rng, 0.003, 0.04) * (rng.standard_normal((*coils.shape, 2)) @ [1, 1j])
    return _posed(rng, x, A, np.asarray(_apply(A, x.astype("c8"))) + mask * noise, live=mask)


_apply = jax.jit(lambda A, x: A(x))
_project = jax.jit(lambda x, angles: jflex.ParallelBeam(x.shape, angles, detectors=3 * SIDE)(x))


def _posed(
    rng: np.random.Generator,
    x: np.ndarray,
    A: jflex.Operator,
    b: np.ndarray,
    weights: np.ndarray | None = None,
    live: np.ndarray | bool = True,
) -> Exercise:
    """λ is the variance of all that A does not explain, misjudged as a search misjudges it. That
    errs high, since the errors of its own x count as noise too."""
    x, b = (a.astype("c8" if np.iscomplexobj(a) else "f4") for a in (x, b))
    variance = np.mean(np.abs(b - np.asarray(_apply(A, x))) ** 2, where=live)
    return Exercise(x, A, b, weights, np.asarray(variance * rng.lognormal(0.1, 0.25), "f4"))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def _spoilt(rng: np.random.Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """With white noise; or with noise that neighbours share, with stripes, or as a JPEG."""
    noise, flaw = rng.standard_normal(clean.shape), rng.random()
    if flaw < 0.08:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.4, 0.8), axes=(0, 1))
    elif flaw < 0.12:
        noise += rng.standard_normal(clean.shape[1:])
    b = clean + sigma * noise / noise.std()
    if flaw > 0.9:
        low, span = b.min(), max(np.ptp(b), 1)
        picture = Image.fromarray(np.uint8((b - low) / span * 255 + 0.5))
        picture.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(75, 96)))
        b = low + span / 255 * np.asarray(Image.open(file))
    return b


def _psf_family(rng: np.random.Generator) -> Callable[[float], np.ndarray]:
    """A PSF as a function of its relative size."""
    kind, size, softness = rng.random(), rng.random(), rng.uniform(0.3, 0.7)
    path = ndimage.gaussian_filter1d(rng.standard_normal((200, 2)), rng.uniform(8, 30), axis=0)
    path = path.cumsum(0) - path.cumsum(0).mean(0)
    path *= (3 + 8 * size) / np.abs(path).max()

    def psf(scale: float) -> np.ndarray:
        if kind < 0.6:
            counts = np.histogram2d(*(scale * path).T, PSF_SIDE, [(-12.5, 12.5)] * 2)[0]
            taps = ndimage.gaussian_filter(counts, softness)
        elif kind < 0.85:
            taps = np.clip(scale * (1.5 + 4 * size) + 0.5 - _RADII, 0, 1)
        else:
            taps = np.exp(-0.5 * (_RADII / (scale * (0.5 + 1.7 * size))) ** 2)
        return (taps / taps.sum()).astype("f4")

    return psf
