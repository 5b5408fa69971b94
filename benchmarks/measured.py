"""What the defaults score on measured data, and on pictures with everyday flaws."""

from collections.abc import Iterable

import cases
import numpy as np
from common import lucy, table
from skimage import data

import jflex


def pictures() -> str:
    ways = {
        "input": lambda image, psf: image,
        "Richardson-Lucy": lucy,
        "`prior=TV()`": lambda image, psf: jflex.deblur(image, psf, prior=jflex.TV()).x,
        "`deblur`": lambda image, psf: jflex.deblur(image, psf).x,
    }

    def row(name: str, problems: Iterable[tuple], form: str) -> tuple[str, ...]:
        scores = [[score(way(b, psf)) for way in ways.values()] for b, psf, score in problems]
        return name, *map(form.format, np.mean(scores, axis=0))

    rows = [
        row("shake", cases.shaken(), "{:.2f} dB"),
        row("dim", cases.fluorescence(), "{:.2f} dB"),
    ]
    rows += [row(flaw, [cases.flawed(flaw)], "{:.3f}") for flaw in cases.FLAWS]
    return table(("", *ways), rows)


def jpegs() -> str:
    def row(name: str, kernel: int) -> tuple[str, ...]:
        b, psf, score = cases.snapshot(getattr(data, name), kernel)
        results = (
            b,
            lucy(b / 255, psf) * 255,
            *(jflex.deblur(b, psf, srgb=s).x for s in (False, True, None)),
        )
        return f"`{name}`", *(f"{score(x):.1f} dB" for x in results)

    rows = map(row, ("astronaut", "coffee", "chelsea", "rocket"), (7, 6, 5, 2))
    return table(("", "input", "Richardson-Lucy", "`deblur`", "`srgb=True`", "`srgb=None`"), rows)


def scans() -> str:
    def helsinki(name: str) -> float:
        sinogram, geometry, upper, score = cases.helsinki(name)
        options = {"prior": jflex.TV(), "bounds": (0, upper), "max_steps": 300}
        return score(jflex.solve(jflex.FanBeam(**geometry), sinogram, **options).x)

    mean = np.mean([helsinki(name) for name in ("ta", "tb", "tc", "td")])
    kspace, mask, coils, score = cases.brain()
    error = score(jflex.solve(jflex.Fourier(mask, coils=coils), kspace, prior=jflex.TV()).x)
    rows = ("Helsinki: mean Matthews correlation", f"{mean:.3f}"), ("Brain: error", f"{error:.3f}")
    return table(("", "`TV()` and `lam=None`"), rows)
