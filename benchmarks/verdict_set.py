"""The problems that judge the verdict: half sound, and half with one mistake that users make.

The draws share no image, size or seed. As in `automatic_set.py`, no data were made by the operator
that inverts them. A sound problem may have the small faults of all measured data.
"""

import functools
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from automatic_set import grey
from PIL import Image
from skimage.transform import iradon, radon, resize_local_mean

import jflex
from jflex import problems

_REACH = 15  # of every PSF, so that all share a compiled solve

DRAWS = {
    1: {"size": 96, "images": ("camera", "astronaut", "coins", "brick", "chelsea", "phantom")},
    2: {"size": 112, "images": ("coffee", "rocket", "moon", "text", "gravel", "spacecraft")},
    3: {"size": 80, "images": ("page", "clock", "grass", "cell", "immunohistochemistry", "horse")},
}


class Case(NamedTuple):
    family: str
    mistake: str  # empty if it is sound
    name: str
    solve: Callable[[], jflex.Solution]
    naive: np.ndarray  # the input, filtered backprojection or zero filling
    truth: np.ndarray


def picture(name: str, size: int) -> np.ndarray:
    """A grey square, averaged down from a larger one."""
    side = min((image := grey(name)).shape)
    return resize_local_mean(image[:side, :side], (size, size))


def cases(draw: int) -> Iterator[Case]:
    rng, size = np.random.default_rng(100 + draw), DRAWS[draw]["size"]
    for family in pictures, plain_solves, scans, k_spaces:
        yield from family(rng, DRAWS[draw]["images"], size)


def noisy(rng: Any, b: np.ndarray, least: float, most: float) -> np.ndarray:
    level = np.exp(rng.uniform(np.log(least), np.log(most)))
    return np.array(problems.add_noise(b, level, seed=int(rng.integers(2**31)))[0])


def psf_maker(rng: Any, kind: str) -> Callable[..., np.ndarray]:
    """A function from a factor on its width, and a turn, to a PSF of this kind."""
    width, angle, bend = rng.uniform(0.7, 1.3), rng.uniform(0, np.pi), rng.uniform(0.5, 1)

    def make(factor: float = 1, turn: float = 0) -> np.ndarray:
        scale, side = width * factor, 2 * _REACH + 1
        if kind == "Gaussian":
            return np.asarray(problems.gaussian_psf(1.5 * scale, size=side))
        if kind == "disk":
            psf = np.asarray(problems.disk_psf(3.5 * scale))
            return np.pad(psf, (side - len(psf)) // 2)
        t = np.linspace(0, 1, 400) ** (1.5 if kind == "shake" else 1) - 0.5
        path = 9 * scale * (t + 2j * bend * (kind == "shake") * t**2) * np.exp(1j * (angle + turn))
        path, edges = path - path.mean(), (np.arange(3 * side + 1) - 1.5 * side) / 3
        fine = scipy.ndimage.uniform_filter(np.histogram2d(path.real, path.imag, edges)[0], 3)
        return fine.reshape(side, 3, side, 3).sum((1, 3)).clip(0) / len(t)

    return make


def stored(b: np.ndarray, quality: int) -> np.ndarray:
    image = Image.fromarray(np.uint8(255 * b.clip(0, 1) + 0.5))
    image.save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255


def spotted(rng: Any, b: np.ndarray, height: float) -> np.ndarray:
    return b + height * np.abs(b).max() * (rng.permutation(b.size).reshape(b.shape) < 6)


def blurred(rng: Any, scene: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    b = noisy(rng, scipy.signal.fftconvolve(scene, psf, "valid"), 0.003, 0.03)
    return b, scene[_REACH:-_REACH, _REACH:-_REACH]


def pictures(rng: Any, images: tuple[str, ...], size: int) -> Iterator[Case]:
    side = size + 2 * _REACH
    points = (1 + rng.pareto(2, (side, side))) * (rng.random((side, side)) < 0.004)
    scenes = {name: picture(name, side) for name in images}
    scenes["stars"] = 0.05 + scipy.ndimage.gaussian_filter(points, 0.8)
    for name, scene in scenes.items():
        for kind in "Gaussian", "disk", "motion", "shake":
            make = psf_maker(rng, kind)
            b, truth = blurred(rng, scene, psf := make())
            sound = [(b, psf), (b, make(rng.uniform(0.95, 1.05))), (spotted(rng, b, 2), psf)]
            mistakes = {
                "PSF too wide": (b, make(rng.uniform(1.25, 2)), {}),
                "PSF too narrow": (b, make(rng.uniform(0.5, 0.8)), {}),
                "boundary": (b, psf, {"boundary": "periodic"}),
                "wild pixels": (spotted(rng, b, 2), psf, {"noise": None}),
            }
            if kind in ("motion", "shake"):
                turn = np.pi if kind == "shake" else rng.uniform(0.4, 1.5)
                mistakes["PSF turned"] = b, make(turn=turn), {}
            else:
                mistakes["PSF on an offset"] = b, psf + rng.uniform(0.01, 0.06) * psf.max(), {}
            ways = [("", (*sound[i], {})) for i in rng.choice(3, 2, replace=False)]
            ways += [(m, mistakes[m]) for m in rng.choice(list(mistakes), 2, replace=False)]
            for mistake, (image, used, options) in ways:
                run = functools.partial(jflex.deblur, image.astype("f4"), used, **options)
                yield Case("`deblur`", mistake, f"{name}, {kind}", run, image, truth)


def plain_solves(rng: Any, images: tuple[str, ...], size: int) -> Iterator[Case]:
    """`solve` with nothing given, whose `Blur` takes the scene to be mirrored at the frame."""
    for name in images:
        truth, psf = picture(name, size), psf_maker(rng, rng.choice(["Gaussian", "disk"]))()
        mirrored, dark = (
            blurred(rng, np.pad(truth, _REACH, mode), psf)[0] for mode in ("symmetric", "constant")
        )
        again = blurred(rng, np.pad(truth, _REACH, "symmetric"), psf)[0]
        ways = ("", mirrored), ("", again), ("boundary", dark), ("JPEG", stored(mirrored, 75))
        for mistake, b in ways:
            run = functools.partial(jflex.solve, jflex.Blur(psf, b.shape), b.astype("f4"))
            yield Case("`solve`, blur", mistake, name, run, b, truth)


def scans(rng: Any, images: tuple[str, ...], size: int) -> Iterator[Case]:
    side = 2 * (size // 3) + 1
    inside = np.hypot(*np.indices((3 * side,) * 2) - 1.5 * side + 0.5) < 1.3 * side
    for i, name in enumerate(images):
        degrees, fine = np.arange(0, 180, (2, 6)[i % 2]), picture(name, 3 * side) * inside
        truth, rays = fine.reshape(side, 3, side, 3).mean((1, 3)), radon(fine, degrees).T / 3

        def measured(shift: float = 0, rays: np.ndarray = rays) -> np.ndarray:
            moved = scipy.ndimage.shift(rays, (0, 3 * shift), order=1)
            return noisy(rng, moved.reshape(len(rays), side, 3).mean(2), 0.002, 0.02)

        hardened = measured(rng.uniform(-0.2, 0.2)) * (1 + 0.003 * rng.standard_normal(side))
        hardened *= 1.03 - 0.05 * hardened / hardened.max()
        off_centre = measured(rng.choice([-1, 1]) * rng.uniform(1, 3))
        ways = ("", measured()), ("", hardened), ("rotation centre", off_centre)
        A = jflex.ParallelBeam(truth.shape, np.deg2rad(degrees), detectors=side)
        for mistake, b in *ways, ("wild rays", spotted(rng, measured(), 1)):
            run = functools.partial(jflex.solve, A, b.astype("f4"), prior=jflex.TV())
            yield Case("CT", mistake, name, run, iradon(b.T, degrees), truth)


def k_spaces(rng: Any, images: tuple[str, ...], size: int) -> Iterator[Case]:
    y, x = np.mgrid[-1 : 1 : 1j * size, -1 : 1 : 1j * size]
    places = np.exp(0.5j * np.pi * np.arange(4))[:, None, None]
    coils = places * np.exp(-(abs(x + 1j * y - places) ** 2) / 2 + 1j * (x * places).real)
    coils /= np.linalg.norm(coils, axis=0)

    def centred(fft: Callable, u: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(fft(np.fft.ifftshift(u, (1, 2)), norm="ortho"), (1, 2))

    def rows() -> np.ndarray:
        return np.broadcast_to((abs(y[:, :1]) < 0.15) | (rng.random((size, 1)) < 0.3), y.shape)

    for i, name in enumerate(images):
        truth, mask = picture(name, size), rows()
        full = centred(np.fft.fft2, coils * truth)
        inexact = centred(np.fft.fft2, coils * truth * (1 + 0.02 * (places * (x + 1j * y)).real))
        b, other = (mask * noisy(rng, k, 0.005, 0.05) for k in (full, inexact))
        wrong = (np.roll(mask, 1, 0), mask.T, mask | rows())[i % 3]
        ways = ("", b, mask), ("", other, mask), ("mask", b, wrong)
        for mistake, k, used in *ways, ("spikes", mask * spotted(rng, b, 0.3), mask):
            A, k = jflex.Fourier(used, coils=coils.astype("c8")), k.astype("c8")
            naive = np.sum(coils.conj() * centred(np.fft.ifft2, k), axis=0)
            run = functools.partial(jflex.solve, A, k, prior=jflex.TV())
            yield Case("MRI", mistake, name, run, naive, truth)
