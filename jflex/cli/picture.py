"""What every format's reader gives and every writer takes, and how large that may be."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jflex.core.channels import is_rgb, may_be_channels
from jflex.core.memory import host_limit

UNKNOWN = "Q"  # the letter of an axis that the file does not name
MOST_IN_A_FRAME, MOST_IN_A_FILE = 10**9, 10**11  # values
_BYTES = 48  # of memory for each value of a frame, which is the least that a solve in tiles takes


class Refusal(Exception):
    """Why a file cannot be done, as a sentence that follows its name."""


class Storage(NamedTuple):
    """How a file holds values: as `zero + scale * number`, with the number `blank` for none."""

    dtype: np.dtype
    scale: float = 1
    zero: float = 0
    blank: int | None = None

    def numbers(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The numbers to store, and how many of them were clipped."""
        if (self.scale, self.zero) != (1, 0):
            values = (values.astype(float) - self.zero) / self.scale
        if self.dtype.kind == "f":
            low, high = float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
            outside = np.isfinite(values) & (np.abs(values) > np.float64(high))
            held = np.where(outside, np.sign(values) * np.float64(high), values)
            return held.astype(self.dtype), int(outside.sum())
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        low, high = low + (self.blank == low), high - (self.blank == high)
        exact = np.result_type(values, self.dtype, np.float32)
        whole = np.rint(values, dtype=exact)
        clipped = int(((whole < low) | (whole > high)).sum())
        whole = np.nan_to_num(whole.clip(low, high), copy=False, nan=self.blank or 0)
        return whole.astype(self.dtype), clipped


@dataclasses.dataclass(frozen=True)
class Picture:
    """An array in a file, of which nothing but the header has been read.

    Attributes:
        axes: A letter for each axis: T is time, C a stain or band, Z depth, Y and X the plane, and
            S the colours of a photograph.
        read: Gives the part of the array at these indices of its first axes.
        spacing: The voxel's size in micrometres, along those of Z, Y and X that have one.
        alpha: Whether the last of the colours is opacity.
        storage: How its own format holds the values, if not just as `dtype`.
        metadata: What the writers may carry over, under names that they know.
        notes: What the user must be told of how it was read.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    read: Callable[[tuple[int, ...]], np.ndarray]
    srgb: bool = False
    spacing: dict[str, float] = dataclasses.field(default_factory=dict)
    alpha: bool = False
    storage: Storage | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def length(self, letter: str) -> int:
        """Of the axis with this letter, or 1 if there is none."""
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1


def in_memory(array: np.ndarray, axes: str, **fields: Any) -> Picture:
    return Picture(array.shape, array.dtype, axes, array.__getitem__, **fields)


def unnamed_axes(shape: tuple[int, ...]) -> str:
    """For a bare array. Its last axes are the plane, and three or four colours if it has such."""
    colour = len(shape) > 2 and is_rgb(shape[-1]) and not may_be_channels(shape[-3])
    return ("YXS" if colour else "YX").rjust(len(shape), UNKNOWN)


def require_room(frame: int, whole: int = 0) -> None:
    """For a file with this many values in each frame, and in all."""
    for count, most, where in ((frame, MOST_IN_A_FRAME, "frame"), (whole, MOST_IN_A_FILE, "file")):
        if count > most:
            raise Refusal(
                f"declares {count:,} values, where the limit is {most:,} in a {where}, so split it."
            )
    if frame * _BYTES > (free := host_limit(free=True)):
        raise Refusal(
            f"needs {frame * _BYTES / 1e9:.1f} GB of memory or more, and {free / 1e9:.1f} GB are "
            "free, so crop it or split it."
        )
