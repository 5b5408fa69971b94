"""The file formats. A file is read by what it begins with, and written by how its name ends."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jflex.cli.formats import fits, jpeg, npy, png, table, tiff
from jflex.cli.picture import Picture, Refusal

# Each module has NAME, SUFFIXES, `opened`, `storage` and `write`; and all but `table` have MAGIC.
_PICTURES: tuple[Any, ...] = (jpeg, png, tiff, fits, npy)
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
    found = next((one for one in _PICTURES if start.startswith(one.MAGIC)), None)
    if found or (tables and not start.startswith(b"PK")):
        return found or table
    others = ", or a table saved as text or CSV" if tables else ""
    raise Refusal(f"is not a JPEG, PNG, TIFF, FITS or .npy file{others}, so save it as one.")


@contextlib.contextmanager
def opened(path: Path, *, tables: bool = False) -> Iterator[Picture]:
    """The picture in a file. Whatever its reader stumbles on becomes a `Refusal`."""
    module = of_file(path, tables=tables)

    @contextlib.contextmanager
    def guarded() -> Iterator[None]:
        try:
            yield
        except (Refusal, MemoryError):
            raise
        except Exception as error:  # each library has its own, and a damaged file may raise any
            cause = str(error).strip().split("\n")[0].split(". ")[0].rstrip(".")[:100]
            raise Refusal(f"is a {module.NAME} file that is cut or damaged ({cause}).") from error

    with contextlib.ExitStack() as stack:
        with guarded():
            picture = stack.enter_context(module.opened(path))
        if picture.dtype.kind not in "uif" or len(picture.shape) < 2 or 0 in picture.shape:
            raise Refusal(
                f"holds {picture.dtype} of shape {picture.shape}, but a picture has real numbers "
                "along two axes or more."
            )
        yield Picture(**vars(picture) | {"read": guarded()(picture.read)})
