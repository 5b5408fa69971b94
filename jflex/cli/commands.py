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
from jflex.cli import formats, optics, report
from jflex.cli.axes import ambiguous, arranged, long_axes, named, unknown_length, with_unknown_as
from jflex.cli.comparison import write_comparison
from jflex.cli.output import Outputs
from jflex.cli.picture import Picture, Refusal, in_memory, require_room
from jflex.cli.psf import from_beads, in_grey, matched
from jflex.cli.restoring import Camera, Restoration

Line = tuple[Path, list[str]]


def deblur(source: Path, flags: argparse.Namespace, outputs: Outputs, psf: Picture | None) -> Line:
    with contextlib.ExitStack() as stack:
        picture = stack.enter_context(formats.opened(source, series=flags.series))
        psfs, picture, notes = _psfs_for(_as_flagged(picture, flags), psf, flags)
        work = Restoration(picture, psfs, flags.lam, _camera(picture, flags))
        require_room(math.prod(picture.shape[work.outer :]), math.prod(picture.shape))

        own = formats.of_file(source)
        needs_tiff = flags.float and own in formats.PHOTOGRAPHS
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
            write_comparison(comparison, work)
    lost = formats.dropped(picture, module)
    notes += [*report.done(work), *[f"dropped: {', '.join(lost)}"] * bool(lost)]
    if picture.scale != 1 and module is not own:
        notes.append(f"its values are scaled by {picture.scale:.4g}, to fill their type")
    return path, [report.assumed(work.picture), *notes, report.verdict(work)]


def psf(source: Path, flags: argparse.Namespace, outputs: Outputs, _: None) -> Line:
    path = outputs.path_for(source, "psf", ".tif")
    module = _format_for(path, tables=True)
    with formats.opened(source, series=flags.series) as opened, outputs.creating(path) as file:
        picture = _as_flagged(opened, flags)
        picture = with_unknown_as(picture, "Z") if flags.bead else picture
        values, axes = _of_beads(picture) if flags.bead else _estimated(picture, flags.size)
        if module in formats.PHOTOGRAPHS:  # they hold whole numbers, and `deblur` scales any PSF
            dtype = np.uint16 if module.NAME == "PNG" else np.uint8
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


def _estimated(picture: Picture, size: int | None) -> tuple[np.ndarray, str]:
    if set(long_axes(picture)) - set("YXS"):
        raise Refusal(
            f"has the axes {long_axes(picture)}, but a PSF is estimated from one plane, so save "
            "one, or give --bead if it shows a bead."
        )
    require_room(math.prod(picture.shape))
    image = arranged(picture.read(()), picture.axes, "YXS")
    colours = image[..., : image.shape[-1] - picture.alpha]
    return jflex.estimate_psf(colours, size=size, channel_axis=-1, srgb=picture.srgb), "YX"


def _as_flagged(picture: Picture, flags: argparse.Namespace) -> Picture:
    srgb = picture.srgb if flags.srgb is None else flags.srgb
    srgb = False if getattr(flags, "poisson", False) else srgb
    spacing = picture.spacing | (flags.spacing or {})
    return dataclasses.replace(named(picture, flags.axes), srgb=srgb, spacing=spacing)


def _camera(picture: Picture, flags: argparse.Namespace) -> Camera | None:
    numbers = flags.gain or 1, flags.offset or 0, flags.read_noise or 0
    return Camera(*(picture.scale * number for number in numbers)) if flags.poisson else None


def _psfs_for(
    picture: Picture, psf: Picture | None, flags: argparse.Namespace
) -> tuple[np.ndarray | None, Picture, list[str]]:
    """As `matched` gives them. With none, each plane's is to be estimated."""
    if psf:
        return matched(psf, picture, bead=flags.bead)
    if optics.is_wanted(picture, flags):
        return optics.from_theory(picture, flags)
    if unknown_length(picture) > 1:
        raise ambiguous(picture)
    if picture.length("Z") > 1:
        raise Refusal(
            "is a stack, whose PSF cannot be estimated, so give --psf, or for a widefield "
            "microscope --aperture and --wavelength."
        )
    return None, picture, []


def _format_for(path: Path, *, tables: bool = False) -> Any:
    if module := formats.for_name(path, tables=tables):
        return module
    raise Refusal(
        f"cannot be written to {path}, so end --output with .jpg, .png, .webp, .heic, .tif, .fits "
        "or .npy, or with / for a folder."
    )


def _require_space(path: Path, source: Path) -> None:
    """A result is seldom smaller than its input."""
    if (free := shutil.disk_usage(path.parent).free) < source.stat().st_size:
        raise Refusal(f"cannot be written to {path}, whose disk has only {free / 1e6:.1f} MB free.")
