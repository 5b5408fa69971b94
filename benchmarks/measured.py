"""What the defaults score on measured data, and on pictures with everyday flaws.

JFLEX_DATA=folder python benchmarks/measured.py [pictures] [jpegs] [periodic] [scans]
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import cases
import numpy as np
from common import lucy, table
from skimage import data

import jflex


def pictures() -> None:
    ways = {
        "The input": lambda image, psf: image,
        "Richardson-Lucy": lucy,
        "`deblur` with `TV()`": lambda image, psf: jflex.deblur(image, psf, prior=jflex.TV()).x,
        "`deblur`": lambda image, psf: jflex.deblur(image, psf).x,
    }
    shaken = list(cases.shaken())
    dim = list(cases.fluorescence())
    flawed = list(map(cases.flawed, cases.FLAWS))
    rows = (
        (
            name,
            *(
                f"{np.mean([score(way(b, psf)) for b, psf, score in each]):.2f} dB"
                for each in (shaken, dim)
            ),
            *(f"{score(way(b, psf)):.3f}" for b, psf, score in flawed),
        )
        for name, way in ways.items()
    )
    table(("", "shake", "dim", *cases.FLAWS), rows)


def jpegs() -> None:
    def row(name: str, kernel: int) -> tuple[str, ...]:
        b, psf, score = cases.snapshot(getattr(data, name), kernel)
        results = (
            b,
            lucy(b / 255, psf) * 255,
            *(jflex.deblur(b, psf, srgb=s).x for s in (False, True, None)),
        )
        return f"`{name}`", *(f"{score(x):.1f} dB" for x in results)

    rows = map(row, ("astronaut", "coffee", "chelsea", "rocket"), (7, 6, 5, 2))
    table(("", "the input", "Richardson-Lucy", "`deblur`", "`srgb=True`", "`srgb=None`"), rows)


def periodic() -> None:
    def row(noise: float) -> tuple[object, ...]:
        scores = [
            score(jflex.deblur(b, psf, boundary="periodic").x)
            for b, psf, score in cases.standard_blurs(noise)
        ]
        return noise, f"{np.mean(scores):.2f} dB"

    table(("noise", "`deblur`"), map(row, (0.01, 0.03)))


def scans() -> None:
    def helsinki(name: str) -> float:
        sinogram, geometry, upper, score = cases.helsinki(name)
        options = {"prior": jflex.TV(), "bounds": (0, upper), "max_steps": 300}
        return score(jflex.solve(jflex.FanBeam(**geometry), sinogram, **options).x)

    scores = [helsinki(name) for name in ("ta", "tb", "tc", "td")]
    rows = [("Helsinki", f"{np.mean(scores):.3f}", np.round(scores, 3))]
    kspace, mask, coils, score = cases.brain()
    A = jflex.Fourier(mask, coils=coils)
    rows.append(("Brain, zero-filled", f"{score(A.adjoint(kspace)):.3f}", ""))
    rows.append(("Brain", f"{score(jflex.solve(A, kspace, prior=jflex.TV()).x):.3f}", ""))
    table(("data", "score", "each"), rows)


if __name__ == "__main__":
    sections = {run.__name__: run for run in (pictures, jpegs, periodic, scans)}
    for section in sys.argv[1:] or sections:
        sections[section]()
