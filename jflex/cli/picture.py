"""What every format's reader gives and every writer takes, and how large that may be."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jflex.core.channels import is_rgb, may_be_channels
from jflex.core.memory import host_limit

UNKNOWN = "Q"  # the letter of an axis that the file does not name
MOST_IN_A_FRAME, MOST_IN_A_FILE = 10**9, 10**11  # values
_BYTES = 48  # of memory for each value of a frame, which is the least that a solve in tiles takes


class Refusal(Exception):
    """Why a file cannot be done, as a sentence that follows its name."""


@contextlib.contextmanager
def decoding(name: str) -> Iterator[None]:
    """Around a library's own reading of a file in that format, and nothing else."""
    try:
        yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # each library has its own, and a damaged file may raise any
        cause = str(error).strip().split("\n")[0].split(". ")[0].rstrip(".")[:100]
        raise Refusal(f"is a {name} file that is cut or damaged ({cause}).") from error


def chosen(names: list[str], wanted: str) -> int:
    """The place among a file's images of the one that `--series` gives the number or name of."""
    for labels in map(str, range(len(names))), names:
        places = [i for i, label in enumerate(labels) if label.lower() == wanted.lower()]
        if len(places) == 1:
            return places[0]
    listed = ", ".join(f"{i} {name}".strip() for i, name in enumerate(names[:12]))
    raise Refusal(f"has no one image {wanted!r}, so give --series a number from these: {listed}.")


class Optics(NamedTuple):
    """What a file says of the microscope."""

    aperture: float | None = None
    wavelengths: tuple[float, ...] = ()  # emitted by each channel, in nanometres
    immersion: float | str | None = None
    mode: str = ""  # how it was recorded, unless that is widefield or unknown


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
        whole = whole.clip(low, high)
        if self.blank is not None:  # a result must not pass for a missing value
            whole = np.where(whole == self.blank, whole + np.where(values < whole, -1, 1), whole)
        whole = np.nan_to_num(whole, copy=False, nan=self.blank or 0)
        return whole.astype(self.dtype), clipped


@dataclasses.dataclass(frozen=True)
class Picture:
    """An array in a file, of which nothing but the header has been read.

    Attributes:
        axes: A letter for each axis: T is time, C a stain or band, P polarisation, Z depth, Y and X
            the plane, and S the colours of a photograph. Only `UNKNOWN` comes more than once.
        read: Gives the part of the array at these indices of its first axes.
        srgb: As for `deblur`. It is None for a photograph, whose true curve no file tells.
        spacing: The voxel's size in micrometres, along those of Z, Y and X that have one.
        alpha: Whether the last of the colours is opacity.
        scale: Its values over the file's, if that has fewer bits than their type.
        storage: How its own format holds the values, if not just as `dtype`.
        metadata: What the writers may carry over, under names for the user to read.
        dropped: The names of what else the file holds, which none carries over.
        notes: What the user must be told of how it was read.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    read: Callable[[tuple[int, ...]], np.ndarray]
    srgb: bool | None = False
    spacing: dict[str, float] = dataclasses.field(default_factory=dict)
    optics: Optics = dataclasses.field(default_factory=Optics)
    alpha: bool = False
    scale: float = 1
    storage: Storage | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    dropped: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Of several axes with one letter, the first that is longer than 1 keeps it."""
        pairs = list(enumerate(zip(self.axes, self.shape, strict=False)))
        owners = {a: i for i, (a, _) in sorted(pairs, key=lambda p: (p[1][1] > 1, -p[0]))}
        axes = "".join(a if owners[a] == i else UNKNOWN for i, (a, _) in pairs)
        object.__setattr__(self, "axes", axes)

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
