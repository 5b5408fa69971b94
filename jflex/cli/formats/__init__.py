"""The file formats. A file is read by what it begins with, and written by how its name ends.

Each has a NAME, SUFFIXES, the names of the metadata that it HOLDS, `opened`, `storage` and `write`.
All but `table` have a pattern of MAGIC bytes, and those that may hold several images take `series`.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jflex.cli.formats import fits, npy, png, table, tiff
from jflex.cli.formats.pillow import HEIC, JPEG, WEBP
from jflex.cli.picture import Picture, Refusal

PHOTOGRAPHS: tuple[Any, ...] = (JPEG, png, WEBP, HEIC)  # these hold one plane of whole numbers
_SEVERAL: tuple[Any, ...] = (tiff, fits)
_PICTURES = (*PHOTOGRAPHS, *_SEVERAL, npy)
_SUFFIX = re.compile(r"(\.ome|\.fits?|\.fts)?\.[^.]*$", re.IGNORECASE)


def split(name: str) -> tuple[str, str]:
    """A file's name as its stem and its suffix, which may be double, as in `.ome.tif`."""
    found = _SUFFIX.search(name, 1)
    return (name[: found.start()], found[0]) if found else (name, "")


def for_name(path: Path, *, tables: bool = False) -> Any:
    """The format that this name stands for, or None."""
    formats = (*_PICTURES, table) if tables else _PICTURES
    return next((one for one in formats if path.name.lower().endswith(one.SUFFIXES)), None)


def of_file(path: Path, *, tables: bool = False) -> Any:
    """The format that this file is in."""
    if not path.is_file():
        raise Refusal("is not a file." if path.exists() else "does not exist.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise Refusal("is empty.")
    found = next((one for one in _PICTURES if re.match(one.MAGIC, start, re.DOTALL)), None)
    if found or (tables and not start.startswith(b"PK")):
        return found or table
    others = ", or a table saved as text or CSV" if tables else ""
    raise Refusal(
        f"is not a JPEG, PNG, WebP, HEIC, TIFF, FITS or .npy file{others}, so save it as one."
    )


@contextlib.contextmanager
def opened(path: Path, *, tables: bool = False, series: str | None = None) -> Iterator[Picture]:
    """The picture in a file, in plain form. `series` is its number or its name there."""
    module = of_file(path, tables=tables)
    if module not in _SEVERAL and series not in (None, "0"):
        raise Refusal(
            f"is a {module.NAME} file, of which one image is read, so leave out --series."
        )
    with module.opened(path, series) if module in _SEVERAL else module.opened(path) as picture:
        if picture.dtype.kind not in "uif" or len(picture.shape) < 2 or 0 in picture.shape:
            raise Refusal(
                f"holds {picture.dtype} of shape {picture.shape}, but a picture has real numbers "
                "along two axes or more."
            )
        yield picture


def dropped(picture: Picture, module: Any) -> list[str]:
    """What the picture's file held that one in this format will not."""
    lost = (name for name, kept in picture.metadata.items() if kept and name not in module.HOLDS)
    return [*picture.dropped, *lost]
