"""What `jflex deblur` and `jflex psf` do with one file. Each gives the parts of its line."""

import argparse
import contextlib
import dataclasses
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np

import jflex
from jflex.cli import formats, report
from jflex.cli.axes import ambiguous, arranged, long_axes, named, unknown_length, with_unknown_as
from jflex.cli.output import Outputs
from jflex.cli.picture import Picture, Refusal, in_memory, require_room
from jflex.cli.psf import from_beads, in_grey, matched
from jflex.cli.restoring import Restoration

Line = tuple[Path, list[str]]


def deblur(source: Path, flags: argparse.Namespace, outputs: Outputs, psf: Picture | None) -> Line:
    with contextlib.ExitStack() as stack:
        picture = _as_flagged(stack.enter_context(formats.opened(source)), flags)
        psfs, picture, notes = matched(psf, picture, bead=flags.bead) if psf else _blind(picture)
        work = Restoration(picture, psfs, flags.lam, _curve(picture, flags))
        require_room(math.prod(picture.shape[work.outer :]), math.prod(picture.shape))

        own = formats.of_file(source)
        needs_tiff = flags.float and own.NAME in ("JPEG", "PNG")
        path = outputs.path_for(source, "sharp", ".tif" if needs_tiff else None)
        # A name that stands for no format, or for the wrong one, is kept with the input's format.
        kept = formats.split(path.name)[1] == formats.split(source.name)[1]
        module = own if kept and not needs_tiff else _format_for(path)
        if flags.float:
            dtype = np.dtype("f8" if picture.dtype.name == "float64" else "f4")
            picture = dataclasses.replace(picture, dtype=dtype, storage=None)
        storage = module.storage(picture)

        if flags.compare:
            beside = path.with_name(formats.split(path.name)[0] + "_compare.png")
            comparison = stack.enter_context(outputs.creating(beside))
        with outputs.creating(path) as file:
            _require_space(path, source)
            module.write(file, path.name, picture, work.frames(storage))
            if jflex.Status.NONFINITE in work.statuses:
                raise Refusal("gives NaN or infinity when it is solved, so check it and its PSF.")
        if flags.compare:
            report.write_comparison(comparison, work)
    return path, [report.assumed(work.picture), *notes, *report.done(work), report.verdict(work)]


def psf(source: Path, flags: argparse.Namespace, outputs: Outputs, _: None) -> Line:
    path = outputs.path_for(source, "psf", ".tif")
    module = _format_for(path, tables=True)
    with formats.opened(source) as opened, outputs.creating(path) as file:
        picture = _as_flagged(opened, flags)
        picture = with_unknown_as(picture, "Z") if flags.bead else picture
        values, axes = _of_beads(picture) if flags.bead else _estimated(picture, flags)
        if module.NAME in ("JPEG", "PNG"):  # they hold whole numbers, and `deblur` scales any PSF
            dtype = np.uint8 if module.NAME == "JPEG" else np.uint16
            values = np.rint(values / values.max() * np.iinfo(dtype).max).astype(dtype)
        result = in_memory(values, axes, spacing=picture.spacing)
        module.write(file, path.name, result, iter([module.storage(result).numbers(values)[0]]))
    found = f"PSF of {report.sides(values.shape[::-1])}" if values.size > 1 else "no blur found"
    return path, [report.assumed(picture), found]


def _of_beads(picture: Picture) -> tuple[np.ndarray, str]:
    beads = in_grey(picture)
    psfs = from_beads(arranged(beads.read(()), beads.axes, "CZYX"), np.ones(3), np.ones(3))
    axes = "".join(letter for letter in "ZCYX" if letter in long_axes(beads))
    return arranged(psfs, "CZYX", axes), axes


def _estimated(picture: Picture, flags: argparse.Namespace) -> tuple[np.ndarray, str]:
    if set(long_axes(picture)) - set("YXS"):
        raise Refusal(
            f"has the axes {long_axes(picture)}, but a PSF is estimated from one plane, so save "
            "one, or give --bead if it shows a bead."
        )
    require_room(math.prod(picture.shape))
    image = arranged(picture.read(()), picture.axes, "YXS")
    colours = image[..., : image.shape[-1] - picture.alpha]
    srgb = _curve(picture, flags)
    return jflex.estimate_psf(colours, size=flags.size, channel_axis=-1, srgb=srgb), "YX"


def _curve(picture: Picture, flags: argparse.Namespace) -> bool | None:
    """A file that says sRGB seldom has a camera's true curve, so with no flag the fit chooses."""
    return None if flags.srgb is None and picture.srgb else picture.srgb


def _as_flagged(picture: Picture, flags: argparse.Namespace) -> Picture:
    picture = named(picture, flags.axes)
    return picture if flags.srgb is None else dataclasses.replace(picture, srgb=flags.srgb)


def _blind(picture: Picture) -> tuple[None, Picture, list[str]]:
    if unknown_length(picture) > 1:
        raise ambiguous(picture)
    if picture.length("Z") > 1:
        raise Refusal("is a stack, whose PSF cannot be estimated, so give --psf.")
    return None, picture, []


def _format_for(path: Path, *, tables: bool = False) -> Any:
    if module := formats.for_name(path, tables=tables):
        return module
    raise Refusal(
        f"cannot be written to {path}, so end --output with .jpg, .png, .tif, .fits or .npy, or "
        "with / for a folder."
    )


def _require_space(path: Path, source: Path) -> None:
    """A result is seldom smaller than its input."""
    if (free := shutil.disk_usage(path.parent).free) < source.stat().st_size:
        raise Refusal(f"cannot be written to {path}, whose disk has only {free / 1e6:.1f} MB free.")
