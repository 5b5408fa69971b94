"""The problems on which `lam=None` is judged, drawn from a seed.

The seed sets their size, and each one's scene, operator and noise. Blurs are cut from a larger
scene by SciPy, and scans and k-space are made on a finer grid, so the operator that inverts them
did not make them. Those of one kind have one shape, so that they share a compiled solve.
"""

import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import skimage.color
import skimage.data
from PIL import Image
from scipy import linalg, ndimage, signal
from skimage.transform import resize_local_mean

import jflex
from jflex import problems

IMAGES = (
    *("camera", "astronaut", "coins", "brick", "chelsea", "phantom", "coffee", "rocket", "moon"),
    *("text", "gravel", "spacecraft", "page", "clock", "grass", "cell", "horse"),
    "immunohistochemistry",
)
REACH = 9  # of every PSF


class Trial(NamedTuple):
    name: str
    A: jflex.Operator
    b: np.ndarray
    x: np.ndarray  # on A's region of interest
    options: dict[str, Any]  # for `solve`


def grey(name: str) -> np.ndarray:
    if name in ("phantom", "spacecraft"):
        return np.asarray(
            (problems.shepp_logan if name == "phantom" else problems.sparse_scene)(480)
        )
    image = getattr(skimage.data, name)()
    return skimage.color.rgb2gray(image) if image.ndim == 3 else skimage.img_as_float(image)


class Draw:
    """The random parts of which problems are made. Pictures are n wide, and signals 4n long."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.n = 8 * int(self.rng.integers(8, 13))

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def scene(self, side: int) -> tuple[str, np.ndarray]:
        image = grey(name := str(self.rng.choice(IMAGES)))
        span = int(min(image.shape) * self.rng.uniform(0.6, 1))
        top, left = (self.rng.integers(n - span + 1) for n in image.shape)
        return name, resize_local_mean(image[top:, left:][:span, :span], (side, side))

    def psf(self) -> tuple[str, np.ndarray]:
        kinds = {
            "disk": problems.disk_psf(self.between(1.5, 5)),
            "Gaussian": problems.gaussian_psf(self.between(0.6, 2.4), size=2 * REACH + 1),
            "motion": problems.motion_psf(self.between(5, 13), angle=self.rng.uniform(0, 3)),
        }
        psf = np.asarray(kinds[name := str(self.rng.choice(list(kinds)))])
        return name, np.pad(psf, REACH - len(psf) // 2).astype("f4")

    def blurred(self, scene: np.ndarray) -> tuple[str, jflex.Blur, np.ndarray, np.ndarray]:
        name, psf = self.psf()
        b, frame = signal.convolve(scene, psf, "valid").clip(0), (slice(REACH, -REACH),) * 2
        return name, jflex.Blur(psf, b.shape, boundary="unknown"), b, scene[frame]

    def spikes(self, length: int, share: float) -> np.ndarray:
        x, count = np.zeros(length), max(round(share * length), 3)
        sizes = self.rng.choice([-1, 1], count) * np.exp(self.rng.normal(0, 0.5, count))
        x[self.rng.choice(length, count, replace=False)] = sizes
        return x

    def noisy(
        self, b: np.ndarray, low: float, high: float, shared: Callable[..., np.ndarray] = np.asarray
    ) -> tuple[str, np.ndarray]:
        """b with noise, of between these shares of its contrast. `shared` filters that noise."""
        level, e = self.between(low, high), shared(self.rng.standard_normal(b.shape))
        if np.iscomplexobj(b):
            e = e + 1j * shared(self.rng.standard_normal(b.shape))
        b = b + level * b.std() * e / np.sqrt(np.mean(abs(e) ** 2))
        return f"{level:.1%}", b.astype("c8" if np.iscomplexobj(b) else "f4")

    def smoothing(self) -> Callable[[np.ndarray], np.ndarray]:
        """As by resampling, or by a sensor's own filter."""
        width = self.between(0.5, 1.2)
        return lambda e: ndimage.gaussian_filter(e, width)


def blur(draw: Draw, prior: jflex.Prior | None = None, *shared: Callable) -> Trial:
    image, scene = draw.scene(draw.n + 2 * REACH)
    kind, A, b, x = draw.blurred(scene)
    level, b = draw.noisy(b, 0.005, 0.15, *shared)
    return Trial(f"{image}, {kind}, {level}", A, b, x, {"prior": prior or jflex.TV()})


def blur_with_shared_noise(draw: Draw) -> Trial:
    kind = str(draw.rng.choice(["smooth", "stripes", "JPEG"]))
    filters = {"smooth": draw.smoothing(), "stripes": lambda e: e + 1.5 * e[:1], "JPEG": np.asarray}
    trial = blur(draw, None, filters[kind])
    if kind == "JPEG":
        picture = Image.fromarray(np.uint8(255 * trial.b.clip(0, 1) + 0.5))
        picture.save(file := io.BytesIO(), "JPEG", quality=int(draw.rng.integers(70, 95)))
        trial = trial._replace(b=np.asarray(Image.open(file), "f4") / 255)
    return trial._replace(name=f"{trial.name}, {kind}")


def dark_surround(draw: Draw) -> Trial:
    """The scene ends at the frame, in a step that the prior does not expect."""
    image, scene = draw.scene(draw.n)
    kind, A, b, x = draw.blurred(np.pad(scene, REACH))
    level, b = draw.noisy(b, 0.005, 0.05)
    return Trial(f"{image}, {kind}, {level}", A, b, x, {"prior": jflex.TV()})


def denoising(draw: Draw, prior: jflex.Prior | None = None, *shared: Callable) -> Trial:
    image, x = draw.scene(draw.n)
    (level, b), A = draw.noisy(x, 0.1, 1, *shared), jflex.Blur(np.ones((1, 1)), x.shape)
    return Trial(f"{image}, {level}", A, b, x, {"prior": prior or jflex.TV()})


def inpainting(draw: Draw) -> Trial:
    trial, share = denoising(draw), draw.rng.uniform(0.3, 0.7)
    options = trial.options | {"weights": draw.rng.random(trial.b.shape) < share}
    return trial._replace(name=f"{trial.name}, {share:.0%} kept", options=options)


def mri(draw: Draw) -> Trial:
    n, (image, fine) = draw.n, draw.scene(3 * draw.n)
    band, frequency = np.fft.fftfreq(n, 1 / n).astype(int), np.fft.fftshift(np.fft.fftfreq(n))
    k = np.fft.fft2(np.roll(fine, (-1, -1), (0, 1)), norm="ortho")[np.ix_(band, band)] / 3
    x, kind = np.fft.ifft2(k, norm="ortho").real, draw.rng.choice(["points", "rows"])
    radius = np.hypot(frequency[:, None], frequency if kind == "points" else 0)
    mask = draw.rng.random(radius.shape) < 0.15 + (0.09 / (radius + 1e-9)) ** 2
    mask, (level, x_noisy) = np.broadcast_to(mask, x.shape), draw.noisy(x + 0j, 0.02, 0.4)
    b = mask * np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x_noisy), norm="ortho"))
    A, options = jflex.Fourier(mask), {"prior": jflex.TV()}
    return Trial(f"{image}, {kind}, {level}", A, b.astype("c8"), x, options)


def ct(draw: Draw, *shared: Callable) -> Trial:
    side, views = 3 * draw.n // 4, draw.n // 2
    image, fine = draw.scene(3 * side)
    angles = np.arange(views) * np.pi / views + draw.rng.uniform(0, 0.1)
    A = jflex.ParallelBeam((side, side), angles)
    rays = jflex.ParallelBeam(fine.shape, angles, detectors=3 * A.out_shape[1])(fine)
    level, b = draw.noisy(np.asarray(rays).reshape(views, -1, 3).mean(2) / 3, 0.003, 0.1, *shared)
    x = resize_local_mean(fine, A.in_shape)
    return Trial(f"{image}, {level}", A, b, x, {"prior": jflex.TV()})


def counts(draw: Draw, stars: bool) -> Trial:
    (image, scene), peak = draw.scene(draw.n + 2 * REACH), draw.between(30, 3000)
    if stars:
        image, lit = "stars", draw.rng.random(scene.shape) < 0.005
        scene = 3 * lit * (1 + draw.rng.pareto(2, scene.shape))
    kind, A, b, x = draw.blurred(peak * scene)
    options = {"noise": jflex.Poisson(background=1), "bounds": (0, None)}
    options["prior"] = jflex.Lp(1) if stars else jflex.TV()
    b = draw.rng.poisson(b + 1).astype("f4")
    return Trial(f"{image}, {kind}, peak {peak:.0f}", A, b, x, options)


def sparse_vector(draw: Draw) -> Trial:
    """Each column is correlated with its neighbours, from not at all to strongly."""
    rows, correlation = 3 * draw.n // 2, draw.rng.choice([0, 0.5, 0.9])
    matrix = signal.lfilter([1], [1, -correlation], draw.rng.standard_normal((rows, 3 * rows)))
    x = draw.spikes(3 * rows, draw.between(0.01, 0.04))
    (level, b), A = draw.noisy(matrix @ x, 0.005, 0.2), jflex.as_operator(matrix.astype("f4"))
    return Trial(f"correlation {correlation}, {level}", A, b, x, {})


def seismic(draw: Draw, in_band: bool) -> Trial:
    """Reflections under a Ricker wavelet. Processing leaves noise in the signal's own band."""
    peak, x = draw.between(0.07, 0.14), draw.spikes(4 * draw.n, draw.between(0.02, 0.06))
    t = (np.pi * peak * np.arange(-20, 21)) ** 2
    wavelet, band = (1 - 2 * t) * np.exp(-t), signal.butter(4, [peak / 4, 2.5 * peak], "band", fs=1)
    shared = (lambda e: signal.filtfilt(*band, e),) if in_band else ()
    level, b = draw.noisy(signal.convolve(x, wavelet, "same"), 0.02, 0.3, *shared)
    A = jflex.Blur(wavelet.astype("f4"), x.shape, boundary="zero")
    return Trial(f"{peak:.2f} cycles a sample, {level}", A, b, x, {})


def steps(draw: Draw, *shared: Callable) -> Trial:
    """A signal of flat pieces, through a matrix that smooths it or lags behind it."""
    x, t = np.cumsum(draw.spikes(4 * draw.n, draw.between(0.015, 0.05))), np.arange(4 * draw.n)
    kind, width = draw.rng.choice(["smoothed", "lagging"]), draw.between(0.5, 5)
    matrix = linalg.toeplitz(np.exp(-((t / width) ** 2) / 2))
    if kind == "lagging":
        matrix = np.tril(linalg.toeplitz(np.exp(-t / width)))
    (level, b), A = (
        draw.noisy(matrix @ x, 0.01, 0.3, *shared),
        jflex.as_operator(matrix.astype("f4")),
    )
    return Trial(f"{kind} over {width:.1f}, {level}", A, b, x, {"prior": jflex.TV()})


def heat(draw: Draw) -> Trial:
    example = problems.heat(2 * draw.n)
    level, b = draw.noisy(np.asarray(example.A(example.x_true)), 0.002, 0.1)
    return Trial(level, example.A, b, np.asarray(example.x_true), {"prior": jflex.TV()})


# How many there are of each kind, and how one is made.
KINDS: dict[str, tuple[int, Callable[[Draw], Trial]]] = {
    "Blur": (24, blur),
    "Blur, shared noise": (15, blur_with_shared_noise),
    "Blur, dark surround": (8, dark_surround),
    "Blur, learned prior": (8, lambda draw: blur(draw, jflex.FieldOfExperts.pretrained())),
    "Denoising": (12, denoising),
    "Denoising, shared noise": (6, lambda draw: denoising(draw, None, draw.smoothing())),
    "Denoising, learned prior": (12, lambda d: denoising(d, jflex.FieldOfExperts.pretrained())),
    "Inpainting": (10, inpainting),
    "MRI": (14, mri),
    "CT": (14, ct),
    "CT, shared noise": (6, lambda draw: ct(draw, draw.smoothing())),
    "Photon counts": (10, lambda draw: counts(draw, stars=False)),
    "Photon counts of stars": (5, lambda draw: counts(draw, stars=True)),
    "Sparse vectors": (20, sparse_vector),
    "Seismic traces": (10, lambda draw: seismic(draw, in_band=False)),
    "Seismic traces, shared noise": (8, lambda draw: seismic(draw, in_band=True)),
    "Signals with steps": (14, steps),
    "Signals with steps, shared noise": (8, lambda draw: steps(draw, draw.smoothing())),
    "The heat equation": (4, heat),
}


def trials(seed: int, kind: str) -> Iterator[Trial]:
    """The problems of one kind, which do not depend on what other kinds are drawn."""
    draw, (count, make) = Draw(seed), KINDS[kind]
    draw.rng = np.random.default_rng([seed, *kind.encode()])
    return (make(draw) for _ in range(count))
