"""From the file of `--psf` to one PSF for each channel of a picture."""

import math
from pathlib import Path

import numpy as np

import jflex
from jflex.cli import formats
from jflex.cli.axes import arranged, has_focus, long_axes, unknown_length, with_unknown_as
from jflex.cli.picture import UNKNOWN, Picture, Refusal, in_memory, require_room

_TOLERANCE = 0.05  # by which two voxels' sizes may differ


def loaded(path: Path) -> Picture:
    """All of a PSF's file, with any colours averaged."""
    with formats.opened(path, tables=True) as file:
        return in_grey(file)


def in_grey(file: Picture) -> Picture:
    require_room(math.prod(file.shape))
    if file.length("T") * file.length("P") > 1 or long_axes(file).count(UNKNOWN) > 1:
        raise Refusal(
            f"has shape {file.shape} with axes {file.axes}, but a PSF is a plane or a stack, for "
            "one channel or for each, so save it as such in ImageJ."
        )
    values, axes = file.read(()).astype(float), file.axes
    if axes == "SYX" and file.dtype != np.uint8:  # some writers call any 3 or 4 planes RGB
        axes = UNKNOWN + "YX"
    if "S" in axes:
        colours = np.moveaxis(values, axes.index("S"), 0)
        values, axes = colours[: len(colours) - file.alpha].mean(axis=0), axes.replace("S", "")
    notes = tuple(f"the PSF: {note}" for note in file.notes)
    return in_memory(values, axes, spacing=file.spacing, notes=notes)


def matched(psf: Picture, picture: Picture, *, bead: bool) -> tuple[np.ndarray, Picture, list[str]]:
    """PSFs as (channels, slices, rows, columns), the picture with settled axes, and notes."""
    psf, picture = _settled(psf, picture)
    if psf.length("Z") > 1 and picture.length("Z") == 1:
        raise Refusal(
            f"has the axes {long_axes(picture)} and so no depth, but the PSF has "
            f"{psf.length('Z')} slices, so give a flat PSF, or name the depth Z with --axes."
        )
    if psf.length("C") not in (1, picture.length("C")):
        raise Refusal(
            f"has {picture.length('C')} channels, but the PSF has {psf.length('C')}, so give one "
            "PSF, or one for each."
        )
    blurred = "ZYX" if psf.length("Z") > 1 else "YX"
    sizes = [[one.spacing.get(axis) for axis in blurred] for one in (psf, picture)]
    known = np.all(np.array(sizes, float) > 0, axis=0)
    own, wanted = np.where(known, np.array(sizes, float), 1)
    psfs, notes = arranged(psf.read(()), psf.axes, "CZYX"), list(psf.notes)
    if bead:
        psfs = from_beads(psfs, own, wanted)
        if not known.all():
            notes.append("the bead's voxel is taken for the picture's where a file gives none")
    elif not np.allclose(own, wanted, rtol=_TOLERANCE, atol=0):
        notes.append("WARNING: the PSF's voxel is not the picture's, and only --bead resamples it")
    return psfs, picture, notes


def _settled(psf: Picture, picture: Picture) -> tuple[Picture, Picture]:
    """A PSF's planes with no name are its slices if they have a focus, and else its channels."""
    planes, others = unknown_length(psf), unknown_length(picture)
    if planes > 1:
        stack = np.moveaxis(psf.read(()), psf.axes.index(UNKNOWN, psf.shape.index(planes)), 0)
        channels = picture.length("C") if picture.length("C") > 1 else others
        is_depth = psf.length("C") > 1 or planes != channels or has_focus(stack)
        psf = with_unknown_as(psf, "Z" if is_depth and psf.length("Z") == 1 else "C")
    for letter in "ZC":
        if psf.length(letter) > 1 and picture.length(letter) == 1:
            picture = with_unknown_as(picture, letter)
    return psf, picture


def from_beads(beads: np.ndarray, spacing: np.ndarray, to_spacing: np.ndarray) -> np.ndarray:
    """`psf_from_bead` for each of (channels, slices, rows, columns), in boxes of one size."""
    steps = [np.pad(h, (3 - len(h), 0), constant_values=1) for h in (spacing, to_spacing)]
    psfs = [jflex.psf_from_bead(bead, spacing=steps[0], to_spacing=steps[1]) for bead in beads]
    box = np.max([psf.shape for psf in psfs], axis=0)
    return np.stack([np.pad(psf, (box - psf.shape)[:, None] // 2) for psf in psfs])
