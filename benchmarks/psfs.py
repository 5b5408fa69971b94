"""Deblurring with no PSF, with a bead's, and with one that varies.

JFLEX_DATA=folder python benchmarks/psfs.py [shakes] [shapes] [sharp] [beads] [field] [speed]
"""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import cases
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from common import data_file, error_of, race, table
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
    worse = f"{np.sum(blind <= before)}, {np.sum((blind <= before) & (flagged == 0))} unflagged"
    return name, len(results), *means, f"{min(blind - before):.1f} dB", worse, int(flagged.sum())


HEADER = "", "pictures", "input", "no PSF", "true PSF", "least gain", "no better", "flagged"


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


def shakes() -> None:
    snapshots = [cases.snapshot(blind=True)], [cases.snapshot(data.coffee, 6, blind=True)]
    rows = [compared("Real shake", cases.shaken(blind=True))]
    rows += [compared("Stripes and long edges", cases.textured()), compared("Unseen", unseen())]
    rows += [compared("A JPEG, with `srgb=True`", one, srgb=True) for one in snapshots]
    table(HEADER, rows)


def shapes() -> None:
    rng, set12 = np.random.default_rng(7), np.load(data_file("set12.npz"))
    scenes = [cases.grey(name) for name in PICTURES] + [set12[k][:256, :256] / 255 for k in set12]

    def problems(kind: str, sizes: tuple[float, float]) -> Rows:
        for seed, scene in enumerate(scenes):
            size, angle, noise = rng.uniform(*np.transpose([sizes, (0, np.pi), (0.005, 0.02)]))
            yield cases.smeared(scene, kind, size, angle=angle, noise=noise, seed=seed)

    kinds = {"defocus": (5, 13), "motion": (7, 25)}
    table(HEADER, (compared(kind, problems(kind, sizes)) for kind, sizes in kinds.items()))


def sharp() -> None:
    set12 = np.load(data_file("set12.npz"))
    pictures = [getattr(data, name)() for name in PICTURES] + list(set12.values())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        points = sum(jflex.estimate_psf(picture).size == 1 for picture in pictures)
    table(
        ("sharp pictures", "with a PSF of one pixel", "warned"),
        [(len(pictures), points, len(caught))],
    )


def beads() -> None:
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
        return f"{scene.ndim}-D", peak, *(f"{error_of(x, scene):.4f}" for x in xs)

    balls = data.binary_blobs(64, 0.1, 3, 0.1, rng=0) + 0.1
    scenes = (cases.grey("camera"), (1.5, 2)), (balls, (2.5, 1.5, 1.5))
    rows = (row(*scene, peak) for scene in scenes for peak in (300, 3000))
    table(("", "photons at the peak", "input", "the bead's PSF", "the true PSF"), rows)


def field() -> None:
    def row(name: str) -> tuple[Any, ...]:
        image, psfs, score = cases.widening_field(cases.grey(name), noise=0.005)
        A, prior = jflex.VaryingBlur(psfs, image.shape), jflex.TV()
        x = A.crop(jflex.solve(A, image, prior=prior).x)
        distinct = (psfs[i, j] for i in range(3) for j in range(i + 1))
        single = min(score(jflex.deblur(image, psf, prior=prior).x) for psf in distinct)
        return name, *(f"{error:.3f}" for error in (score(image), single, score(x)))

    rows = map(row, ("astronaut", "camera", "gravel", "hubble_deep_field"))
    table(("", "input", "the best single PSF", "`VaryingBlur`, 5 × 5"), rows)


def speed() -> None:
    def products(side: int) -> tuple[Any, ...]:
        psf = jflex.problems.gaussian_psf(3, size=25).astype("f4")
        varying = jflex.VaryingBlur(np.tile(psf, (3, 3, 1, 1)), (side, side))
        pair = varying, jflex.Blur(psf, (side, side), boundary="unknown")
        x, apply = jnp.ones(varying.in_shape), eqx.filter_jit(lambda A, x: A(x))
        forms = pair, [A.for_many_products() for A in pair]
        times = (race(*(lambda A=A: apply(A, x) for A in both), rounds=21) for both in forms)
        return f"{side}²", *(f"{ours / theirs:.1f}×" for ours, theirs in times)

    table(
        ("3 × 3 PSFs over `Blur`", "one product", "in a solve"),
        map(products, (256, 512, 1024, 2048)),
    )

    def photograph(way: str) -> tuple[Any, ...]:
        command = sys.executable, Path(__file__).with_name("photograph.py"), way
        peak, psnr, time = map(
            float, subprocess.check_output([*command, "3000", "4000", "3", "1"]).split()
        )
        return way, f"{time:.0f} s", f"{peak:.1f} GB", f"{psnr:.1f} dB"

    table(("12 megapixels", "first call", "memory", "PSNR"), map(photograph, ("default", "blind")))


if __name__ == "__main__":
    sections = {run.__name__: run for run in (shakes, shapes, sharp, beads, field, speed)}
    for section in sys.argv[1:] or sections:
        sections[section]()
