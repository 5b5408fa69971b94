"""The problems on which `lam=None` is judged: blurs, CT and matrices, with a prior for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import skimage.color
import skimage.data
import skimage.transform

import jflex
from jflex import problems

LEVELS = (0.001, 0.01, 0.1)


class Case(NamedTuple):
    family: str
    name: str
    A: jflex.Operator
    x: np.ndarray
    prior: jflex.Prior


def photo(name: str, size: int) -> np.ndarray:
    """One of scikit-image's photographs, grey and square."""
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
    side = min(image.shape)
    return skimage.transform.resize_local_mean(image[:side, :side], (size, size))


def centred(psf: np.ndarray, size: int = 25) -> np.ndarray:
    """The PSF in a frame of one size, so that all the blurs share a compiled solve."""
    return np.pad(psf, (size - len(psf)) // 2)


def spikes(size: int, count: int, seed: int) -> np.ndarray:
    rng, x = np.random.default_rng(seed), np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.standard_normal(count)
    return x


def cases() -> Iterator[Case]:
    haar = jflex.Lp(1, transform=jflex.Wavelet())
    for psf_name, psf, image, size in (
        ("Gaussian 1", problems.gaussian_psf(1), "coins", 128),
        ("Gaussian 3", problems.gaussian_psf(3), "astronaut", 128),
        ("disk 2", problems.disk_psf(2), "brick", 128),
        ("disk 4", problems.disk_psf(4), "camera", 128),
        ("motion 9", problems.motion_psf(9), "coffee", 128),
        ("motion 15", problems.motion_psf(15, angle=0.6), "chelsea", 128),
        ("Gaussian 0.6", problems.gaussian_psf(0.6), "grass", 128),
        ("Gaussian 1.5", problems.gaussian_psf(1.5), "text", 48),
    ):
        A = jflex.Blur(centred(psf), (size, size))
        yield Case("blur", f"{image} {size}², {psf_name}", A, photo(image, size), haar)
    scene = problems.atmospheric_blur(128)
    yield Case("blur", "spacecraft 128², speckle", scene.A, np.asarray(scene.x_true), jflex.Lp(1))
    stars = np.abs(spikes(128**2, 150, 0)).reshape(128, 128)
    A = jflex.Blur(centred(problems.gaussian_psf(1.5)), stars.shape)
    yield Case("blur", "stars 128², Gaussian 1.5", A, stars, jflex.Lp(1))

    for image, size, views, arc, detectors in (
        ("phantom", 128, 45, 180, None),
        ("phantom", 128, 20, 180, 128),
        ("phantom", 64, 90, 180, 64),
        ("camera", 128, 45, 180, None),
        ("coins", 128, 45, 120, None),
    ):
        x = problems.shepp_logan(size) if image == "phantom" else photo(image, size)
        A = jflex.ParallelBeam(
            x.shape, np.deg2rad(np.arange(views) * arc / views), detectors=detectors
        )
        yield Case("CT", f"{image} {size}², {views} views over {arc}°", A, x, haar)

    for m, n, count in ((200, 500, 20), (100, 256, 8), (300, 300, 30), (400, 200, 15)):
        A = jflex.as_operator(np.random.default_rng(m).standard_normal((m, n)) / np.sqrt(m))
        yield Case(
            "matrix", f"Gaussian {m} × {n}, {count} spikes", A, spikes(n, count, n), jflex.Lp(1)
        )
    heat = problems.heat(256)
    yield Case("matrix", "heat 256", heat.A, np.asarray(heat.x_true), jflex.Lp(1))
