"""The command's flags, which are promised once released."""

import argparse
import math
import re
from pathlib import Path


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "jflex", description="Make a blurred picture or stack sharper.", allow_abbrev=False
    )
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
        "--compare", action="store_true", help="also save a before-and-after picture, as PNG"
    )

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
        "files", nargs="+", type=Path, metavar="FILE", help="JPEG, PNG, TIFF, FITS or .npy"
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
