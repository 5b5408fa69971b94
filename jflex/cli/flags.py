"""The command's flags, which are promised once released."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from jflex import __version__

_MEDIA = "air", "water", "silicone", "glycerol", "oil"
_LARGEST_PIXEL = 20  # micrometres: a larger number is taken for nanometres


def parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The flags, checked against each other. A list of numbers may have spaces for its commas."""
    words: list[str] = []
    for word in sys.argv[1:] if arguments is None else arguments:
        goes_on = words[-2:-1] in (["--spacing"], ["--wavelength"]) and re.fullmatch(
            r"[\d.,]+([nuµ]m)?", word
        )
        words.append(f"{words.pop().rstrip(',')},{word}" if goes_on else word)
    flags = (top := parser()).parse_args(words)
    given = {name for name, value in vars(flags).items() if value}
    if flags.command == "deblur" and flags.bead and not flags.psf:
        top.error("--bead says what the file of --psf shows, so give --psf too")
    if "psf" in given and given & {"aperture", "wavelength", "immersion"}:
        top.error("--aperture, --wavelength and --immersion make a PSF, so leave out --psf")
    if "poisson" not in given and given & {"gain", "offset", "read_noise"}:
        top.error("--gain, --offset and --read-noise describe counts, so give --poisson too")
    if {"poisson", "srgb"} <= given:
        top.error("--poisson needs counts, which are linear, so leave out --srgb")
    return flags


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "jflex", description="Make a blurred picture or stack sharper.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"jflex {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    deblur = _command(commands, "deblur", "Write a sharper copy of each file.", "NAME_sharp")
    deblur.add_argument(
        "--psf",
        type=Path,
        metavar="FILE",
        help="the blur, as a picture, a stack or a table of numbers (default: estimate it)",
    )
    deblur.add_argument(
        "--bead",
        action="store_true",
        help="the file of --psf shows a bead or star, to make it from",
    )
    deblur.add_argument(
        "--lam", type=_positive, help="how much to smooth (default: choose it for each picture)"
    )
    deblur.add_argument("--float", action="store_true", help="write floats, so nothing is clipped")
    deblur.add_argument(
        "--compare", action="store_true", help="also save a PNG of before, after and the PSF"
    )

    group = deblur.add_argument_group("a widefield PSF from theory (default: as OME metadata says)")
    group.add_argument("--aperture", type=_positive, metavar="NA", help="the objective's")
    group.add_argument(
        "--wavelength",
        type=_wavelengths,
        metavar="NM",
        help="of the emitted light in nanometres, or one for each channel, as in 461,520",
    )
    group.add_argument(
        "--immersion",
        type=_immersion,
        metavar="MEDIUM",
        help=f"{', '.join(_MEDIA)}, or its refractive index (default: guess it from the aperture)",
    )

    group = deblur.add_argument_group("photon counts")
    group.add_argument("--poisson", action="store_true", help="the noise grows as a count's does")
    for name, means in (
        ("--gain", "the camera's units for each photon (default: 1)"),
        ("--offset", "the camera's value in the dark (default: 0)"),
        ("--read-noise", "its standard deviation in the dark, in the same units (default: 0)"),
    ):
        kind = _positive if name == "--gain" else _not_negative
        group.add_argument(name, type=kind, metavar="NUMBER", help=means)

    psf = _command(commands, "psf", "Write the PSF that each file shows.", "NAME_psf.tif")
    how = psf.add_mutually_exclusive_group()
    how.add_argument("--bead", action="store_true", help="the file shows one bead or star")
    how.add_argument("--size", type=int, help="the most that the PSF's side may be, in pixels")
    return top


def _command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, does: str, out: str
) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
    command.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="JPEG, PNG, WebP, HEIC, TIFF, FITS or .npy",
    )
    command.add_argument(
        "-o",
        "--output",
        metavar="PATH",
        help=f"a file, whose ending sets the format, or a folder (default: {out} beside the input)",
    )
    command.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    command.add_argument(
        "--srgb",
        action=argparse.BooleanOptionalAction,
        help="whether the values are coded as sRGB, or linear (default: for a photograph, "
        "whichever fits its blur better; else linear)",
    )
    command.add_argument(
        "--axes",
        type=_axes,
        metavar="LETTERS",
        help="the file's axes, slowest first, as in TZCYX: T is time, Z depth, C channel, Y and X "
        "the plane, and S a photograph's colours (default: as the file says)",
    )
    command.add_argument(
        "--spacing",
        type=_spacing,
        metavar="Z,Y,X",
        help="the voxel's size in micrometres, as in 0.3,0.13,0.13, or for a plane one number "
        "(default: as the file says)",
    )
    command.add_argument(
        "--series",
        metavar="IMAGE",
        help="which image of a TIFF or extension of a FITS: its number, from 0, or its name",
    )
    return command


def _axes(text: str) -> str:
    letters = text.upper()
    if not re.fullmatch("[TZCS]*YX[CS]?", letters) or len(set(letters)) < len(letters):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be some of T, Z, C and S, each at most once, and then YX, YXC or YXS"
        )
    return letters


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} must be a positive number, such as 0.002")


def _not_negative(text: str) -> float:
    return 0 if re.fullmatch(r"0\.?0*", text) else _positive(text)


def _wavelengths(text: str) -> tuple[float, ...]:
    waves = tuple(_positive(word.removesuffix("nm")) for word in text.split(","))
    if min(waves) < 100:
        raise argparse.ArgumentTypeError(f"{text!r} must be in nanometres, such as 520")
    return waves


def _immersion(text: str) -> str | float:
    if text.lower() in _MEDIA:
        return text.lower()
    if re.fullmatch(r"1(\.\d*)?", text):
        return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} must be {', '.join(_MEDIA)}, or an index like 1.33")


def _spacing(text: str) -> dict[str, float]:
    """In micrometres."""
    sizes = [_positive(word) for word in re.sub("[nuµ]m", "", text).split(",")]
    in_nanometres = "nm" in text or ("m" not in text and sizes[-1] > _LARGEST_PIXEL)
    sizes = [size / 1000 if in_nanometres else size for size in sizes * (1 + (len(sizes) == 1))]
    if len(sizes) > 3 or (len(sizes) == 3 and sizes[0] == sizes[1] != sizes[2]):
        raise argparse.ArgumentTypeError(f"{text!r} must be Z,Y,X, with the slices' step first")
    if len(sizes) == 2 and sizes[0] != sizes[1]:  # it may as well mean Z and the plane
        raise argparse.ArgumentTypeError(f"{text!r} must be one number, or all three of Z,Y,X")
    return dict(zip("ZYX"[-len(sizes) :], sizes, strict=True))
