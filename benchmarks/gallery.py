"""Make the manual's pictures, from simulated data.

PYTHONPATH=tests python benchmarks/gallery.py docs/gallery
"""

import sys
from pathlib import Path

import cases
import matplotlib.pyplot as plt
import numpy as np
import sigpy.mri
from common import error_of
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage, signal, special
from skimage import data, transform
from sparse_set import default, lasso_cv

import jflex
from jflex import problems

SIDE = 192
Pair = tuple[np.ndarray, np.ndarray]  # before and after, from 0 to 1


def photograph(rng: np.random.Generator) -> Pair:
    psf, scene = problems.motion_psf(11, angle=0.5), data.astronaut()[20:260, 110:350] / 255
    image = signal.convolve(scene, psf[..., None], "valid")[:SIDE, 10 : 10 + SIDE]
    image += 0.01 * rng.standard_normal(image.shape)
    return image, jflex.deblur(image, psf).x


def camera(_: np.random.Generator) -> Pair:
    example = problems.photograph()
    return example.b, jflex.deblur(example.b, example.A.psf).x


def blind(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A shake that wanders, the result, and the true PSF above the one that was found."""
    path = ndimage.gaussian_filter1d(rng.normal(0, 1, (2, 400)), 25).cumsum(axis=1)
    path = (path - path.mean(axis=1, keepdims=True)) * 14 / np.ptp(path, axis=1).max()
    psf = np.histogram2d(*path, 96, [(-12.5, 11.5)] * 2)[0]
    psf = transform.downscale_local_mean(ndimage.gaussian_filter(psf, 1.5), 4)
    image = signal.convolve(data.astronaut() / 255, psf[..., None] / psf.sum(), "valid")
    image += 0.005 * rng.standard_normal(image.shape)
    solution = jflex.deblur(image)
    found = np.pad(solution.psf, 12)
    found = found[tuple(slice(n // 2 - 12, n // 2 + 12) for n in found.shape)]
    psfs = np.kron(np.vstack([psf / psf.max(), found / found.max()]), np.ones((4, 4)))
    part = np.s_[20 : 20 + SIDE, 120 : 120 + SIDE]
    return image[part], solution.x[part], np.dstack([psfs] * 3)


def bead(rng: np.random.Generator) -> Pair:
    """A noisy bead that is off-centre and on an offset, and its PSF. Faint light is brightened."""
    radii = np.hypot(*np.ix_(np.arange(48) - 19.4, np.arange(48) - 28.7)) / 1.5
    counts = rng.poisson(1500 * (2 * special.j1(radii) / radii) ** 2) + rng.normal(100, 5, (48, 48))
    psf = np.pad(jflex.psf_from_bead(counts), 24)
    psf = psf[tuple(slice(n // 2 - 24, n // 2 + 24) for n in psf.shape)]
    return tuple(np.kron((a / a.max()) ** 0.4, np.ones((4, 4))) for a in (counts, psf))


def microscopy(rng: np.random.Generator) -> Pair:
    scene, psf = np.zeros((2 * SIDE + 40,) * 2), problems.gaussian_psf(2.5, size=21)
    for _ in range(40):  # filaments
        turns = rng.uniform(0, 7) + ndimage.gaussian_filter1d(rng.normal(0, 0.05, 500), 8).cumsum()
        path = rng.uniform(0, len(scene), (2, 1)) + np.cumsum([np.cos(turns), np.sin(turns)], 1) / 2
        np.add.at(scene, tuple(path.astype(int) % len(scene)), 500)
    scene = ndimage.gaussian_filter(scene, 1.5)[::2, ::2]
    counts = rng.poisson(signal.convolve(scene, psf, "valid").clip(0) + 2)
    x = jflex.deblur(counts, psf, noise=jflex.Poisson(background=2)).x
    return tuple(a / np.quantile(a, 0.995) for a in (counts - 2, np.asarray(x)))


def ct(rng: np.random.Generator) -> Pair:
    degrees = np.arange(0.0, 180, 6)
    sinogram = transform.radon(problems.shepp_logan(SIDE), degrees)
    sinogram += 0.01 * sinogram.mean() * rng.standard_normal(sinogram.shape)
    middle = {"detectors": SIDE, "center": SIDE // 2, "origin": (SIDE // 2,) * 2}
    A = jflex.ParallelBeam((SIDE, SIDE), np.deg2rad(degrees), **middle)
    x = jflex.solve(A, sinogram.T, prior=jflex.TV(), bounds=(0, None)).x
    return 2 * transform.iradon(sinogram, degrees), 2 * x


def mri(rng: np.random.Generator) -> Pair:
    rows = (np.abs(np.arange(SIDE) - SIDE / 2) <= 8) | (rng.random(SIDE) < 0.18)
    mask = np.broadcast_to(rows[:, None], (SIDE, SIDE))
    A = jflex.Fourier(mask, coils=sigpy.mri.birdcage_maps((8, SIDE, SIDE)))
    head = transform.downscale_local_mean(problems.shepp_logan(3 * SIDE), 3)
    kspace = mask * np.asarray(problems.add_noise(A(head), 0.02)[0])
    x = jflex.solve(A, kspace, prior=jflex.FieldOfExperts.pretrained()).x
    return 2 * abs(A.adjoint(kspace)), 2 * abs(x)


def sparse() -> Figure:
    """The first of the draws that the manual's medians are of."""
    A, b, x = cases.sparse("trace")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2), sharey=True, layout="constrained")
    for axes, name, way in (left, "jflex", default), (right, "LassoCV", lasso_cv):
        found = np.asarray(way(A, b))
        axes.plot(b, color="0.8", linewidth=0.8, label="data")
        axes.plot(np.flatnonzero(x), x[x != 0], "ko", fillstyle="none", label="truth")
        axes.plot(found, linewidth=1, label="found")
        axes.set(title=f"{name}: error {error_of(found, x):.3f}", xticks=[], yticks=[])
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    sparse().savefig(Path(sys.argv[1]) / "sparse.png", dpi=96)
    for make in (photograph, camera, blind, bead, microscopy, ct, mri):
        pair = np.concatenate(make(np.random.default_rng(0)), axis=1).clip(0, 1)
        file = Path(sys.argv[1]) / f"{make.__name__}.jpg"
        Image.fromarray(np.uint8(255 * pair + 0.5)).save(file, quality=90)
