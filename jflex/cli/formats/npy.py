"""NumPy's own format, without pickles."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jflex.cli.picture import Picture, Refusal, Storage, unnamed_axes

NAME, SUFFIXES, MAGIC = "NumPy", (".npy",), (b"\x93NUMPY",)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    def mapped() -> np.ndarray:  # anew for each frame, so that the last one's pages are let go
        return np.load(path, mmap_mode="r", allow_pickle=False)

    try:
        shape, dtype = mapped().shape, mapped().dtype
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise Refusal(
            "holds pickled objects, which could run code, so save numbers alone."
        ) from None
    yield Picture(shape, dtype, unnamed_axes(shape), lambda index: np.array(mapped()[index]))


def storage(picture: Picture) -> Storage:
    return Storage(picture.dtype)


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    header = {"descr": picture.dtype.str, "fortran_order": False, "shape": picture.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.tobytes())
