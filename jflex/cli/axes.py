"""What a picture's axes and its PSF's stand for, where the files leave that open."""

import dataclasses

import numpy as np

from jflex.cli.picture import UNKNOWN, Picture, Refusal
from jflex.core.channels import may_be_channels

WORDS = {"T": "time points", "C": "channels", "Z": "slices", UNKNOWN: "planes", "S": "colours"}
WORDS["P"] = "polarisations"


def named(picture: Picture, letters: str | None) -> Picture:
    """With the axes that `--axes` names. It may leave out those of length 1."""
    if letters is None:
        return picture
    if len(letters) != len(picture.shape):
        if len(letters) != sum(size > 1 for size in picture.shape):
            raise Refusal(
                f"has shape {picture.shape}, so --axes {letters} needs a letter for each."
            )
        rest = iter(letters)
        letters = "".join(next(rest) if size > 1 else UNKNOWN for size in picture.shape)
    if "S" in letters and not may_be_channels(picture.shape[letters.index("S")]):
        raise Refusal(f"has shape {picture.shape}, but S in --axes {letters} is at most 4 colours.")
    return dataclasses.replace(picture, axes=letters, alpha=picture.alpha and "S" in letters)


def long_axes(picture: Picture) -> str:
    """The letters of the axes that count: the plane's, and any other that is longer than 1."""
    pairs = zip(picture.axes, picture.shape, strict=True)
    return "".join(letter for letter, size in pairs if size > 1 or letter in "YX")


def with_unknown_as(picture: Picture, letter: str) -> Picture:
    pairs = zip(picture.axes, picture.shape, strict=True)
    axes = "".join(letter if own == UNKNOWN and size > 1 else own for own, size in pairs)
    return dataclasses.replace(picture, axes=axes)


def unknown_length(picture: Picture) -> int:
    """The length of the one axis with no name, or 1. Two of them are refused."""
    lengths = [n for a, n in zip(picture.axes, picture.shape, strict=True) if a == UNKNOWN]
    if sum(length > 1 for length in lengths) > 1:
        raise ambiguous(picture)
    return max(lengths, default=1)


def ambiguous(picture: Picture) -> Refusal:
    axes = long_axes(picture)
    spare = [letter for letter in "TCZ" if letter not in axes][-axes.count(UNKNOWN) :]
    example = "".join(spare.pop(0) if a == UNKNOWN and spare else a for a in axes)
    return Refusal(
        f"has shape {picture.shape} and does not say which axis is time (T), channel (C) or depth "
        f"(Z), so name them, as in --axes {example}."
    )


def has_focus(planes: np.ndarray) -> bool:
    """Whether these are the slices of one PSF, which fades away from its focus."""
    peaks = planes.reshape(len(planes), -1).max(axis=1) - np.median(planes)
    return bool(3 * peaks[[0, -1]].min() < peaks.max() and 0 < peaks.argmax() < len(peaks) - 1)


def arranged(array: np.ndarray, axes: str, wanted: str) -> np.ndarray:
    """With just the wanted axes, in that order. Those that come or go have length 1."""
    present = [axes.index(letter) for letter in wanted if letter in axes]
    shape = [array.shape[axes.index(letter)] if letter in axes else 1 for letter in wanted]
    return np.moveaxis(array, present, range(len(present))).reshape(shape)
