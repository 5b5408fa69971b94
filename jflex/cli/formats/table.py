"""A PSF as a table of numbers, as ImageJ, a spreadsheet or a script saves it."""

import codecs
import contextlib
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jflex.cli.picture import Picture, Refusal, Storage, in_memory

NAME, SUFFIXES, HOLDS = "text", (".txt", ".csv", ".tsv"), ()

_MOST_BYTES = 50_000_000

Row = tuple[int, list[str]]  # a line's number, and its cells


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    if path.stat().st_size > _MOST_BYTES:
        raise Refusal("is no picture that jflex knows, and is too large for a table of a PSF.")
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", "replace").replace("−", "-")
    rows = _without_labels(_rows(text.strip("\x1a").splitlines()))
    numbers = _numbers(rows)
    _require_no_thousands([cell for _, row in rows for cell in row], numbers.ravel())
    yield in_memory(_as_grid(numbers), "YX")


def _rows(lines: list[str]) -> list[Row]:
    """The rows that hold something, split in the way that makes the most numbers of them."""

    def split(delimiter: str) -> list[Row]:
        cells = (line.split() for line in lines)
        rows = cells if delimiter == " " else csv.reader(lines, delimiter=delimiter)
        stripped = ((i, [cell.strip() for cell in row]) for i, row in enumerate(rows, 1))
        return [(i, row) for i, row in stripped if any(row) and row[0].partition(" ")[0] != "#"]

    splits = [split(delimiter) for delimiter in ";\t| ,"]
    # With decimal commas, a split at the commas gives numbers too, so it comes last.
    return next((rows for rows in splits if _is_grid(rows)), splits[-1])


def _is_grid(rows: list[Row]) -> bool:
    """Whether the middle row has several cells, most of them numbers."""
    cells = [cell for cell in rows[len(rows) // 2][1] if cell] if rows else []
    return len(cells) > 1 and 2 * sum(_number(cell) is not None for cell in cells) > len(cells)


def _number(cell: str) -> float | None:
    try:
        value = math.nan if cell.endswith(",") else float(cell.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _without_labels(rows: list[Row]) -> list[Row]:
    """Less any title, the names of the columns and of the rows, and empty columns at the sides."""

    def counts(cells: list[str]) -> bool:
        numbers = [_number(cell) for cell in cells if cell]
        runs = [list(range(first, first + len(numbers))) for first in (0, 1)]
        # So short a run may be the PSF's own, unless it is a square without it.
        square = len(numbers) == 3 and len(rows) + len(rows[-1][1]) == 7
        return numbers in runs and (len(numbers) > 3 or square or not cells[0])

    def is_heading(cells: list[str]) -> bool:
        return not any(_number(cell) is not None for cell in cells) or counts(cells)

    while rows and is_heading(heading := rows[0][1]):
        labelled = not heading[0] and any(heading[1:-1])  # an empty corner, over the rows' names
        rows = [(line, row[labelled:]) for line, row in rows[1:] if row[labelled:]]
    while rows and is_heading([row[0] for _, row in rows]) and all(row[1:] for _, row in rows):
        rows = [(line, row[1:]) for line, row in rows]
    while rows and not any(row[-1] or len(row) == 1 for _, row in rows):
        rows = [(line, row[:-1]) for line, row in rows]
    return rows


def _numbers(rows: list[Row]) -> np.ndarray:
    if not rows:
        raise Refusal(
            "is neither a picture that jflex knows nor a table of numbers. A table must have no "
            "marks for thousands."
        )
    for line, row in rows:
        if bad := [cell for cell in row if _number(cell) is None]:
            raise Refusal(f"holds {bad[0][:20]!r} on line {line}, where a PSF needs a number.")
        if len(row) != len(rows[0][1]):
            raise Refusal(
                f"has {len(row)} numbers on line {line} and {len(rows[0][1])} on line {rows[0][0]},"
                " but a PSF's rows are all as long."
            )
    return np.array([[_number(cell) for cell in row] for _, row in rows])


def _require_no_thousands(cells: list[str], values: np.ndarray) -> None:
    """Refuse a table in which 1,040 or 1.040 may well be over a thousand."""
    for mark in ",.":
        marked = np.array([mark in cell for cell in cells])
        grouped = [
            re.fullmatch(r"-?[1-9]\d{0,2}[,.]\d{3}", cell) for cell in np.array(cells)[marked]
        ]
        if grouped and all(grouped) and values[~marked].max(initial=0) > values[marked].min():
            raise Refusal(
                f"holds {np.array(cells)[marked][0]}, which may have a decimal mark or one for "
                "thousands, so save it with no mark for thousands, or with more decimals."
            )


def _as_grid(numbers: np.ndarray) -> np.ndarray:
    """The table; or if it is a list of x, y and value for each pixel, the picture of those."""
    if numbers.shape[1] == 3 and len(numbers) > 3:
        (across, x), (down, y) = (np.unique(line, return_inverse=True) for line in numbers.T[:2])
        if (
            len({*zip(x, y, strict=True)})
            == len(numbers)
            == across.size * down.size
            > max(map(len, (across, down)))
        ):
            return numbers[np.lexsort((x, y)), 2].reshape(down.size, across.size)
    return numbers


def storage(picture: Picture) -> Storage:
    if len(picture.shape) != 2:
        raise Refusal("gives a PSF that no flat table can hold, so end --output with .tif.")
    return Storage(picture.dtype)


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    np.savetxt(file, next(blocks), "%.9g", "," if name.lower().endswith(".csv") else "\t")
