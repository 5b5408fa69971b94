"""Deblurring with no PSF, with a bead's, and with one that varies."""

import warnings
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
from common import error_of, table
from helpers import data_file
from skimage import data

import jflex

PICTURES = (
    *("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "moon", "page", "rocket", "text"),
)
Rows = Iterator[tuple[Any, ...]]


def blindly(image: np.ndarray, **options: Any) -> tuple[jflex.Solution, bool]:
    """The solution, and whether it came with a warning or as a poor fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        solution = jflex.deblur(image, **options)
    return solution, bool(caught or solution.status == jflex.Status.POOR_FIT)


def compared(name: str, problems: Any, **options: Any) -> tuple[Any, ...]:
    results = []
    for image, psf, score in problems:
        solution, flagged = blindly(image, **options)
        known = jflex.deblur(image, psf, **options)
        results.append([score(image), score(solution.x), score(known.x), flagged])
    before, blind, known, flagged = np.transpose(results)
    means = (f"{scores.mean():.1f} dB" for scores in (before, blind, known))
    return name, len(results), *means, f"{min(blind - before):.1f} dB", int(flagged.sum())


def unseen(seed: int = 4711) -> Rows:
    """Real shakes of scenes that played no part in setting the method's constants."""
    rng, set12 = np.random.default_rng(seed), np.load(data_file("set12.npz"))
    names = "astronaut", "camera", "chelsea", "coins", "gravel", "immunohistochemistry", "moon"
    scenes = [cases.grey(name, 300) for name in names]
    scenes += [set12[name] / 255 for name in ("01", "03", "04", "05", "07", "08")]
    for scene in scenes:
        top, left = (rng.integers(max(n - 280, 0) + 1) for n in scene.shape)
        part = scene[top : top + 280, left : left + 280]
        yield cases.shaken_scene(part, rng.integers(1, 9), rng.uniform(0.003, 0.01))


def smeared() -> Rows:
    rng, set12 = np.random.default_rng(7), np.load(data_file("set12.npz"))
    scenes = [cases.grey(name) for name in PICTURES] + [set12[k][:256, :256] / 255 for k in set12]

    def problems(kind: str, sizes: tuple[float, float]) -> Rows:
        for seed, scene in enumerate(scenes):
            size, angle, noise = rng.uniform(*np.transpose([sizes, (0, np.pi), (0.005, 0.02)]))
            yield cases.smeared(scene, kind, size, angle=angle, noise=noise, seed=seed)

    for kind, (least, most) in {"defocus": (5, 13), "motion": (7, 25)}.items():
        yield compared(f"{kind.title()} of {least} to {most} pixels", problems(kind, (least, most)))


def blind() -> str:
    snapshots = cases.snapshot(blind=True), cases.snapshot(data.coffee, 6, blind=True)
    rows = (
        compared("Real shake", cases.shaken(blind=True)),
        compared("… of stripes and long edges", cases.textured()),
        compared("… of unseen scenes", unseen()),
        compared("… as JPEG, `srgb=True`", snapshots, srgb=True),
        *smeared(),
    )
    return table(("", "pictures", "input", "no PSF", "true PSF", "least gain", "flagged"), rows)


def sharp() -> str:
    set12 = np.load(data_file("set12.npz"))
    pictures = [getattr(data, name)() for name in PICTURES] + list(set12.values())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        points = sum(jflex.estimate_psf(picture).size == 1 for picture in pictures)
    header = "sharp pictures", "found sharp", "warnings"
    return table(header, [(len(pictures), points, len(caught))])


def beads() -> str:
    def row(scene: np.ndarray, widths: tuple[float, ...], peak: int) -> tuple[Any, ...]:
        image, psf = cases.bead(
            widths, finer=2, shift=(3.3, -4.6, 2.4)[: scene.ndim], peak=peak, size=64
        )
        blurred = np.asarray(jflex.Blur(psf, scene.shape)(scene))
        blurred = blurred + 0.01 * blurred.mean() * np.random.default_rng(0).normal(
            size=scene.shape
        )
        found = jflex.psf_from_bead(image, spacing=1, to_spacing=2)
        xs = blurred, jflex.deblur(blurred, found).x, jflex.deblur(blurred, psf).x
        return f"{scene.ndim}-D", peak, *(f"{error_of(x, scene):.3f}" for x in xs)

    balls = data.binary_blobs(64, 0.1, 3, 0.1, rng=0) + 0.1
    scenes = (cases.grey("camera"), (1.5, 2)), (balls, (2.5, 1.5, 1.5))
    rows = (row(*scene, peak) for scene in scenes for peak in (300, 3000))
    return table(("", "photons at the peak", "input", "the bead's PSF", "the true PSF"), rows)


def field() -> str:
    def row(name: str) -> tuple[Any, ...]:
        image, psfs, score = cases.widening_field(cases.grey(name), noise=0.005)
        A, prior = jflex.VaryingBlur(psfs, image.shape), jflex.TV()
        x = A.crop(jflex.solve(A, image, prior=prior).x)
        distinct = (psfs[i, j] for i in range(3) for j in range(i + 1))
        single = min(score(jflex.deblur(image, psf, prior=prior).x) for psf in distinct)
        return f"`{name}`", *(f"{error:.3f}" for error in (score(image), single, score(x)))

    rows = map(row, ("astronaut", "camera", "hubble_deep_field"))
    return table(("", "input", "the best single PSF", "`VaryingBlur`, 5 × 5"), rows)
