"""The one plain form in which pictures are solved, and the ways in which a file's may differ.

A plain picture is upright, has black at zero and white at the top of its type, and has colours that
are not multiplied by their alpha.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jflex.cli.picture import Picture

# For each orientation of TIFF and EXIF: whether to transpose, and then the axes to reverse.
_TURNS = {2: (False, "X"), 3: (False, "YX"), 4: (False, "Y"), 5: (True, "")}
_TURNS |= {6: (True, "X"), 7: (True, "YX"), 8: (True, "Y")}


class Form(NamedTuple):
    """How a file holds its picture. Each method takes a part of it that holds whole planes."""

    axes: str  # as the file names them
    dtype: np.dtype
    orientation: int = 1
    bits: int | None = None  # if they are fewer than the dtype's
    inverted: bool = False  # whether zero is white
    premultiplied: bool = False

    @property
    def scale(self) -> float:
        """A plain value over the file's own."""
        return self._white / (2**self.bits - 1) if self.bits else 1

    def plain(self, stored: np.ndarray) -> np.ndarray:
        values = stored * self.scale if self.bits else stored
        values = self._white - values if self.inverted else values
        values = self._times_alpha(values, -1) if self.premultiplied else values
        transposed, backward = self._turn
        values = np.flip(values.swapaxes(*self._at("YX")) if transposed else values, backward)
        return _as(stored.dtype, values)

    def stored(self, plain: np.ndarray) -> np.ndarray:
        transposed, backward = self._turn
        values = np.flip(plain, backward)
        values = values.swapaxes(*self._at("YX")) if transposed else values
        values = self._times_alpha(values, 1) if self.premultiplied else values
        values = self._white - values if self.inverted else values
        return _as(plain.dtype, values / self.scale if self.bits else values)

    def turned(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The plain shape from the stored one, or the reverse."""
        sides, (rows, columns) = list(shape), self._at("YX")
        if self._turn[0]:
            sides[rows], sides[columns] = sides[columns], sides[rows]
        return tuple(sides)

    @property
    def _white(self) -> int:
        return 1 if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max)

    @property
    def _turn(self) -> tuple[bool, tuple[int, ...]]:
        transposed, letters = _TURNS.get(self.orientation, (False, ""))
        return transposed, self._at(letters)

    def _at(self, letters: str) -> tuple[int, ...]:
        return tuple(self.axes.index(letter) - len(self.axes) for letter in letters)

    def _times_alpha(self, values: np.ndarray, power: int) -> np.ndarray:
        samples = np.moveaxis(values.astype(np.result_type(values, "f4")), self._at("S"), 0)
        samples[:-1] *= np.where(samples[-1] > 0, samples[-1] / self._white, 1) ** power
        return np.moveaxis(samples, 0, self._at("S"))


def in_plain_form(stored: Picture, form: Form) -> Picture:
    """The picture that a file holds in this form."""
    swap = {"Y": "X", "X": "Y"} if form._turn[0] else {}
    return dataclasses.replace(
        stored,
        shape=form.turned(stored.shape),
        read=lambda index: form.plain(stored.read(index)),
        spacing={swap.get(axis, axis): size for axis, size in stored.spacing.items()},
        scale=form.scale,
    )


def _as(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    if dtype.kind != "f" and values.dtype.kind == "f":
        values = np.rint(values).clip(0, np.iinfo(dtype).max)
    return values.astype(dtype, copy=False)
