"""The one line that each file gets."""

import math
import sys
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

import jflex
from jflex.cli.axes import WORDS, long_axes
from jflex.cli.picture import Picture
from jflex.cli.restoring import Restoration
from jflex.core.findings import Finding

# For the code of each of the library's findings, the cure in the command's terms.
CURES = {
    "aperture-too-large": "On an objective, 100x/1.45 Oil means --aperture 1.45 --immersion oil.",
    "doubtful-psf": "If it is wrong, bound its side with jflex psf --size, or give another --psf.",
    "no-bead": "If the bead is dark on a bright field, invert it.",
    "no-blur": "If it is blurred, give --psf, or a crop with strong edges.",
    "not-srgb": "Give --no-srgb.",
    "odd-pixel": "Both are in micrometres here. Give --spacing the pixel's size in the specimen.",
    "other-tone-curve": "If dark fringes follow strong edges, give --no-srgb.",
    "psf-at-corners": "Swap its quadrants.",
    "psf-on-a-level": "Give --bead to subtract it.",
}


def say(line: str, stream: TextIO | None = None) -> None:
    """Print one line. A file's name or text can neither break it nor command the terminal."""
    stream = stream or sys.stdout
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = stream.encoding or "ascii"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def in_flags(raised: Any) -> str:
    """An error or a warning, on one line. A finding of the library's gets the command's cure."""
    match raised.args:
        case (Finding(code=code, fault=fault),):
            return f"{fault} {CURES[code]}"
    return " ".join(str(raised).split())


def sides(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def assumed(picture: Picture) -> str:
    """What the picture was taken for."""
    axes = long_axes(picture)
    lengths = [n for a, n in zip(picture.axes, picture.shape, strict=True) if n > 1 or a in "YX"]
    parts = [f"{n} {WORDS[a]}" for a, n in zip(axes, lengths, strict=True) if a in WORDS]
    parts += [f"{picture.length('X')} x {picture.length('Y')} {picture.dtype.name}"]
    parts += ["linear" if picture.srgb is False else "sRGB"]
    if sizes := [f"{picture.spacing[a]:.4g}" for a in "XYZ" if a in picture.spacing and a in axes]:
        parts.append(f"voxel {' x '.join(sizes)} um")
    return ", ".join([*parts, *picture.notes])


def done(work: Restoration) -> list[str]:
    """What was done, and what the type could not hold."""
    if work.psfs is not None:
        each = " for each channel" * (len(work.psfs) > 1)
        psf = f"PSF of {sides(work.psfs.shape[2 - ('Z' in work.together) :][::-1])}{each}"
    elif blurs := [shape for shape in work.found if shape != (1, 1)]:
        psf = f"PSF estimated, {sides(np.max(blurs, axis=0)[::-1])}"
    else:
        psf = "no blur found, so only the noise was reduced"
    low, high = min(work.lams, default=0), max(work.lams, default=0)
    lam = f"lam {low:.2g}" + f" to {high:.2g} in {len(work.lams)} parts" * (len(work.lams) > 1)
    share = 100 * work.clipped / math.prod(work.picture.shape)
    clipped = f"{work.clipped:,} values ({share:.2g}%) clipped, which --float would keep"
    linear = ", deblurred as linear" * (work.picture.srgb is None and not all(work.coded))
    return [f"{psf}, {lam}{linear}", *[clipped] * (work.clipped > 0)]


def verdict(work: Restoration) -> str:
    """Whether to trust the result."""
    poor, parts = work.statuses.count(jflex.Status.POOR_FIT), len(work.statuses)
    if poor:
        where = f" in {poor} of {parts} parts" * (parts > 1)
        cause = "the blur may vary across it" if work.psfs is None else "the PSF may be wrong"
        other = "--no-srgb" if any(work.coded) else "--srgb"
        return f"POOR FIT{where}, so do not trust it: {cause}, or it may need {other}"
    if jflex.Status.UNDECIDED in work.statuses:
        return "UNDECIDED: neighbouring pixels may share their noise, so lam is a guess. Try --lam"
    return "not fully converged" if jflex.Status.MAX_STEPS in work.statuses else "good fit"
