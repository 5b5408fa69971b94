"""NumPy's own format, without pickles."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jflex.cli.picture import Picture, Refusal, Storage, decoding, unnamed_axes

NAME, SUFFIXES, MAGIC, HOLDS = "NumPy", (".npy",), rb"\x93NUMPY", ()


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    def mapped() -> np.ndarray:  # anew for each frame, so that the last one's pages are let go
        return np.load(path, mmap_mode="r", allow_pickle=False)

    with decoding(NAME):
        try:
            shape, dtype = mapped().shape, mapped().dtype
        except ValueError as error:
            if "Python objects" not in str(error):
                raise
            cure = "so save numbers alone."
            raise Refusal(f"holds pickled objects, which could run code, {cure}") from None
    yield Picture(shape, dtype, unnamed_axes(shape), lambda index: np.array(mapped()[index]))


def storage(picture: Picture) -> Storage:
    return Storage(picture.dtype)


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    header = {"descr": picture.dtype.str, "fortran_order": False, "shape": picture.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.tobytes())
