"""The problems on which `lam=None` is judged.

The draws share no image, size or seed. The rule was developed on the first two. The published
figures are from the third, which was in view when the search's start and two of its constants were
set. Blurs are cut from a larger scene by SciPy, and scans and k-space are made on a finer grid, so
the operator that inverts them did not make them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import skimage.color
import skimage.data
from skimage.transform import resize_local_mean

import jflex
from jflex import problems

DRAWS = {
    1: {"size": 96, "images": ("camera", "astronaut", "coins", "brick", "chelsea", "phantom")},
    2: {"size": 112, "images": ("coffee", "rocket", "moon", "text", "gravel", "spacecraft")},
    3: {"size": 80, "images": ("page", "clock", "grass", "cell", "immunohistochemistry", "horse")},
}


class Trial(NamedTuple):
    family: str
    name: str
    A: jflex.Operator
    b: np.ndarray
    x: np.ndarray  # on A's region of interest
    options: dict[str, Any]  # for MMGKS
    sparse: jflex.Prior | None = None  # the prior for FLSQR, where that method applies


class Sampled(jflex.Operator):
    """Some pixels of an image or of its FFT, with zeros for the rest, as users write it."""

    keep: jax.Array
    fourier: bool

    in_shape = out_shape = property(lambda self: self.keep.shape)

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.keep, jnp.fft.fft2(x, norm="ortho") if self.fourier else x, 0)


def picture(name: str, size: int) -> np.ndarray:
    """A grey square, averaged down from a larger one."""
    if name in ("phantom", "spacecraft"):
        image = (problems.shepp_logan if name == "phantom" else problems.sparse_scene)(480)
    else:
        image = getattr(skimage.data, name)()
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else skimage.img_as_float(image)
    side = min(image.shape)
    return resize_local_mean(image[:side, :side], (size, size))


def trials(draw: int) -> Iterator[Trial]:
    rng, n, images = np.random.default_rng(draw), DRAWS[draw]["size"], DRAWS[draw]["images"]
    tv, haar = {"prior": jflex.TV()}, jflex.Lp(1, transform=jflex.Wavelet())

    def noisy(b: np.ndarray, level: float) -> np.ndarray:
        b = problems.add_noise(b, level, seed=int(rng.integers(2**31)))[0]
        return np.asarray(b)

    def blurred(scene: np.ndarray, psf: np.ndarray) -> tuple[jflex.Blur, np.ndarray, np.ndarray]:
        psf = np.pad(psf, (19 - len(psf)) // 2)  # one size, so that all share a compiled solve
        A = jflex.Blur(psf, (n, n), boundary="unknown")
        return A, scipy.signal.convolve(scene, psf, "valid").clip(0), scene[9:-9, 9:-9]

    widths = rng.uniform(0.8, 1.2, 6)
    psfs = {
        "disk": problems.disk_psf(4 * widths[0]),
        "wide Gaussian": problems.gaussian_psf(2 * widths[1], size=19),
        "motion": problems.motion_psf(11 * widths[2], angle=rng.uniform(0, 3)),
        "narrow Gaussian": problems.gaussian_psf(0.7 * widths[3], size=7),
        "small disk": problems.disk_psf(2 * widths[4]),
        "Gaussian": problems.gaussian_psf(1.3 * widths[5], size=13),
    }
    for image, (kind, psf) in zip(images, psfs.items(), strict=True):
        A, b, x = blurred(picture(image, n + 18), psf)
        for level in (0.003, 0.03):
            yield Trial("blur", f"{image}, {kind}, {level:.1%}", A, noisy(b, level), x, tv, haar)

    for i, image in enumerate(images):
        x, level = picture(image, n), (0.04, 0.1, 0.25)[i % 3]
        A = Sampled(jnp.ones((n, n), bool), False)
        yield Trial("denoising", f"{image}, {level:.0%}", A, noisy(x, level), x, tv)

    for i, image in enumerate(images):
        x, share, level = picture(image, n), (0.3, 0.6)[i % 2], (0.01, 0.05, 0.15)[i % 3]
        keep = rng.random((n, n)) < share
        name, b = f"{image}, {share:.0%} kept, {level:.0%}", keep * noisy(x, level)
        yield Trial("inpainting", name, Sampled(jnp.asarray(keep), False), b, x, tv)

    frequency = np.fft.fftfreq(n)
    for i, image in enumerate(images):
        fine, level = picture(image, 3 * n), (0.01, 0.04, 0.1)[i % 3]
        band = np.fft.fftfreq(n, 1 / n).astype(int)
        k = np.fft.fft2(np.roll(fine, (-1, -1), (0, 1)), norm="ortho")[np.ix_(band, band)] / 3
        radius = np.hypot(frequency[:, None], frequency) if i % 2 else np.abs(frequency[:, None])
        keep = np.broadcast_to(
            rng.random(radius.shape) < 0.15 + (0.09 / (radius + 1e-9)) ** 2, k.shape
        )
        name, b = f"{image}, {'points' if i % 2 else 'rows'}, {level:.0%}", keep * noisy(k, level)
        x = np.fft.ifft2(k, norm="ortho").real
        yield Trial("sampled FFT", name, Sampled(jnp.asarray(keep), True), b, x, tv)

    for i, image in enumerate(images):
        views, level, side = (24, 72)[i // 3], (0.002, 0.01, 0.05)[i % 3], 2 * n // 3
        angles = np.arange(views) * np.pi / views + rng.uniform(0, 0.1)
        A = jflex.ParallelBeam((side, side), angles)
        fine = jflex.ParallelBeam((3 * side,) * 2, angles, detectors=3 * A.out_shape[1])
        b = np.asarray(fine(picture(image, 3 * side))).reshape(views, -1, 3).mean(2) / 3
        name, x = f"{image}, {views} views, {level:.1%}", picture(image, side)
        yield Trial("CT", name, A, noisy(b, level), x, tv, haar)

    counting = {"noise": jflex.Poisson(background=1), "bounds": (0, None)}
    for image, (kind, psf), peak in zip(images[1::2], psfs.items(), (3000, 300, 30), strict=False):
        A, b, x = blurred(peak * picture(image, n + 18), psf)
        name, counts = f"{image}, {kind}, peak {peak}", rng.poisson(b + 1).astype("f4")
        yield Trial("counts", name, A, counts, x, tv | counting)
    for peak in (100, 1000):
        stars = peak * (1 + rng.pareto(2, (n + 18,) * 2)) * (rng.random((n + 18,) * 2) < 0.005)
        A, b, x = blurred(stars, psfs["Gaussian"])
        counts = rng.poisson(b + 1).astype("f4")
        yield Trial("counts", f"stars from {peak}", A, counts, x, {"prior": jflex.Lp(1)} | counting)

    for rows, columns in ((n, 5 * n // 2), (3 * n, 2 * n)):
        matrix = rng.standard_normal((rows, columns)) / np.sqrt(rows)
        for level in (0.01, 0.1):
            x = np.zeros(columns)
            x[rng.choice(columns, rows // 12, replace=False)] = rng.standard_normal(rows // 12)
            name, A = f"Gaussian {rows} x {columns}, {level:.0%}", jflex.as_operator(matrix)
            yield Trial(
                "matrix", name, A, noisy(matrix @ x, level), x, {"prior": jflex.Lp(1)}, jflex.Lp(1)
            )
    for level in (0.001, 0.03):
        heat = problems.heat(2 * n)
        b, x = noisy(heat.A(heat.x_true), level), np.asarray(heat.x_true)
        yield Trial("matrix", f"heat {2 * n}, {level:.1%}", heat.A, b, x, tv, jflex.Lp(1))
