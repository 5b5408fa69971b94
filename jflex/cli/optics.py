"""A microscope's PSFs from theory, by the flags and by what the file says of its optics."""

import argparse
import dataclasses

import numpy as np

import jflex
from jflex.cli.axes import ambiguous, unknown_length, with_unknown_as
from jflex.cli.picture import Picture, Refusal

_OPTICS = "aperture", "wavelength", "immersion"


def is_wanted(picture: Picture, flags: argparse.Namespace) -> bool:
    """Whether a flag asks for them, or the file says enough of a widefield microscope."""
    said = picture.optics
    enough = said.aperture and said.wavelengths and not said.mode and "X" in picture.spacing
    return bool(enough) or any(getattr(flags, name) for name in _OPTICS)


def from_theory(
    picture: Picture, flags: argparse.Namespace
) -> tuple[np.ndarray, Picture, list[str]]:
    """PSFs as (channels, slices, rows, columns), the picture with settled axes, and notes."""
    said, waves = picture.optics, flags.wavelength or picture.optics.wavelengths
    aperture, immersion = flags.aperture or said.aperture, flags.immersion or said.immersion
    if not aperture or not waves:
        lacks = ["--aperture"] * (not aperture) + ["--wavelength"] * (not waves)
        raise Refusal(f"does not say all of its optics, so give {' and '.join(lacks)} too.")
    if "X" not in picture.spacing:
        raise Refusal("does not say how large its voxel is, so give --spacing.")
    picture = _settled(picture, len(waves))
    blurred = "ZYX" if picture.length("Z") > 1 else "YX"
    spacing = {"Y": picture.spacing["X"]} | picture.spacing
    if not set(blurred) <= set(spacing):
        raise Refusal("does not say how far apart its slices are, so give --spacing Z,Y,X.")
    if len(waves) not in (1, picture.length("C")):
        raise Refusal(
            f"has {picture.length('C')} channels, so give one --wavelength, or one for each."
        )

    def psf(wavelength: float, shape: list[int] | None) -> np.ndarray:
        voxel, wave = [spacing[axis] for axis in blurred], wavelength / 1000
        psf = jflex.microscope_psf(
            voxel, wavelength=wave, aperture=aperture, immersion=immersion, shape=shape
        )
        return np.asarray(psf)

    # No light crosses more than the picture's own length.
    sides = zip(psf(max(waves), None).shape, map(picture.length, blurred), strict=True)
    shape = [min(usual, 2 * length - 1) for usual, length in sides]
    psfs = np.reshape([psf(wave, shape) for wave in waves], (len(waves), -1, *shape[-2:]))
    notes = [f"theory for NA {aperture:g} at {', '.join(f'{wave:g}' for wave in waves)} nm"]
    if said.mode:
        notes.append(f"WARNING: that is a widefield PSF, but the file says {said.mode}")
    elif len(waves) < picture.length("C"):
        notes.append("that one wavelength serves all its channels")
    return psfs, dataclasses.replace(picture, spacing=spacing), notes


def _settled(picture: Picture, wavelengths: int) -> Picture:
    """Planes with no name are channels if each has a wavelength, or slices if they have a step."""
    if (planes := unknown_length(picture)) == 1:
        return picture
    if planes == wavelengths and picture.length("C") == 1:
        return with_unknown_as(picture, "C")
    if "Z" in picture.spacing and picture.length("Z") == 1:
        return with_unknown_as(picture, "Z")
    raise ambiguous(picture)
