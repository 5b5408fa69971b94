"""FITS, by Astropy. One image is replaced, and every other part is copied byte for byte."""

import contextlib
import dataclasses
import gzip
import io
import math
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from jflex.cli.picture import UNKNOWN, Picture, Refusal, Storage, chosen, decoding

_GZIP, _ORIGIN = b"\x1f\x8b", "FITS header and extensions"
NAME, MAGIC, HOLDS = "FITS", b"SIMPLE  =|" + _GZIP, (_ORIGIN,)
SUFFIXES = tuple(stem + end for stem in (".fits", ".fit", ".fts") for end in ("", ".gz", ".fz"))

_BLOCK = 2880  # bytes, to which each part of a file is padded
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SPECTRAL = "FREQ", "WAVE", "AWAV", "WAVN", "ENER", "VRAD", "VOPT", "VELO", "FELO", "ZOPT"
_AXES = dict.fromkeys(("TIME", "UTC", "MJD"), "T") | dict.fromkeys(_SPECTRAL, "C") | {"STOK": "P"}
_USUAL = "SCI", "IMAGE", "DET_DIST", "DET_SAMP"  # the last two are a PSF on the detector's pixels
_OUTDATED = ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


class _Origin(NamedTuple):
    path: Path
    header: Any
    start: int  # of the image's part of the file, in bytes
    stop: int
    compression: str | None


@contextlib.contextmanager
def opened(path: Path, wanted: str | None) -> Iterator[Picture]:
    with warnings.catch_warnings(), decoding(NAME):
        # Astropy warns of cards that bend the standard. They are kept as they are.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "File may have been truncated")
        parts = fits.open(path, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True)
    with parts:
        images = [part for part in parts if part.is_image and len(part.shape) > 1]
        if not images:
            raise Refusal("holds no image, in its first part or in any extension.")
        image = next((part for name in _USUAL for part in images if part.name == name), images[0])
        index = parts.index(image) if wanted is None else chosen([p.name for p in parts], wanted)
        if parts[index] not in images:
            numbers = ", ".join(str(parts.index(part)) for part in images)
            raise Refusal(f"has no image in its part {index}, so give --series one of {numbers}.")
        note = f"only its image {index} ({parts[index].name}) of {len(images)} is taken"
        yield _picture(path, parts[index], parts.fileinfo(index), (note,) * (len(images) > 1))


def _picture(path: Path, image: Any, place: dict[str, Any], notes: tuple[str, ...]) -> Picture:
    header, ndim = image.header, len(image.shape)
    for key in "BAYERPAT", "COLORTYP":
        pattern = str(header.get(key, "")).strip().upper()
        if len(pattern) > 3 and set(pattern) == set("RGB") and 3 not in image.shape[:-2]:
            raise Refusal(
                f"is a colour camera's Bayer mosaic ({key} = {pattern}), whose colours would be "
                "mixed, so debayer it first."
            )
    if (finer := header.get("OVERSAMP", 1)) != 1 and not image.name.startswith("DET_"):
        notes += (f"WARNING: its pixels are not the detector's (OVERSAMP = {finer})",)
    stored = Storage(
        np.dtype(_DTYPES[header["BITPIX"]]),
        *(header.get("BSCALE", 1), header.get("BZERO", 0)),
        header.get("BLANK") if header["BITPIX"] > 0 else None,
    )
    dtype = _dtype_of_values(stored)

    def read(index: tuple[int, ...]) -> np.ndarray:
        with decoding(NAME):
            numbers = np.asarray(image.section[(*index, ...)])
        values = numbers * float(stored.scale) + float(stored.zero)
        return np.where(numbers == stored.blank, np.nan, values).astype(dtype)

    kinds = (str(header.get(f"CTYPE{axis}", ""))[:4] for axis in range(ndim, 2, -1))
    span = place["hdrLoc"], place["datLoc"] + place["datSpan"]
    origin = _Origin(path, header, *span, getattr(image, "compression_type", None))
    axes = "".join(_AXES.get(kind, UNKNOWN) for kind in kinds) + "YX"
    metadata = {_ORIGIN: origin}
    return Picture(image.shape, dtype, axes, read, storage=stored, metadata=metadata, notes=notes)


def _dtype_of_values(stored: Storage) -> np.dtype:
    size = stored.dtype.itemsize
    if (stored.scale, stored.blank) == (1, None) and stored.zero in (0, 2 ** (8 * size - 1)):
        return np.dtype(f"{'u' if stored.zero else stored.dtype.kind}{size}")
    return np.dtype("f4" if size < 4 else "f8")


def storage(picture: Picture) -> Storage:
    kind, size = picture.dtype.kind, picture.dtype.itemsize
    if picture.storage:
        return picture.storage
    if kind == "u" and size > 1:  # FITS has no such type, and shifts it into the signed one
        return Storage(np.dtype(f">i{size}"), zero=2 ** (8 * size - 1))
    return Storage(np.dtype(f">{kind}{max(size, {'u': 1, 'i': 2, 'f': 4}[kind])}"))


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    origin = picture.metadata.get(_ORIGIN)
    with contextlib.ExitStack() as stack:
        out: Any = file
        if name.lower().endswith(".gz"):
            out = stack.enter_context(gzip.GzipFile("", "wb", 6, file))
        if origin is None:
            return _write_new(out, picture, blocks)
        source: Any = stack.enter_context(origin.path.open("rb"))
        if source.peek(2).startswith(_GZIP):
            source = stack.enter_context(gzip.open(source))
        out.write(source.read(origin.start))
        header = _header(picture, origin.header.copy())
        if origin.compression:
            out.write(
                _compressed(header, origin.compression, np.reshape(list(blocks), picture.shape))
            )
        else:
            _write_plain(out, header, blocks)
        source.seek(origin.stop)
        shutil.copyfileobj(source, out)


def _write_new(out: BinaryIO, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    """The plane is the last two axes of a FITS, and its first row is usually the bottom one."""
    plane = [picture.axes.index(letter) - len(picture.axes) for letter in "YX"]
    whole = np.moveaxis(np.broadcast_to(0, picture.shape), plane, (-2, -1))
    header = _header(dataclasses.replace(picture, shape=whole.shape), fits.PrimaryHDU().header)
    header["ROWORDER"] = "TOP-DOWN"
    _write_plain(out, header, (np.moveaxis(block, plane, (-2, -1)) for block in blocks))


def _header(picture: Picture, header: Any) -> Any:
    stored = storage(picture)
    header["BITPIX"] = 8 * stored.dtype.itemsize * (-1 if stored.dtype.kind == "f" else 1)
    header["NAXIS"], last = len(picture.shape), "NAXIS"
    for axis, size in enumerate(reversed(picture.shape), 1):
        header.set(f"NAXIS{axis}", size, after=last)
        last = f"NAXIS{axis}"
    scaled = (stored.scale, stored.zero) != (1, 0)
    cards = {"BSCALE": stored.scale, "BZERO": stored.zero} if scaled else {}
    cards |= {} if stored.blank is None else {"BLANK": stored.blank}
    for key in {*_OUTDATED, "BSCALE", "BZERO", "BLANK"} - set(cards):
        header.remove(key, ignore_missing=True, remove_all=True)
    header.update(cards)
    header.add_history("The pixels were computed by jflex.")
    return header


def _write_plain(out: BinaryIO, header: Any, blocks: Iterator[np.ndarray]) -> None:
    out.write(header.tostring().encode("ascii", "replace"))
    written = sum(out.write(block.tobytes()) for block in blocks)
    out.write(bytes(math.ceil(written / _BLOCK) * _BLOCK - written))


def _compressed(header: Any, method: str, numbers: np.ndarray) -> bytes:
    """As an extension, and with no loss: the usual methods would round floats."""
    exact = numbers.dtype.kind != "f" and method in ("RICE_1", "GZIP_1")
    part = fits.CompImageHDU(
        numbers, header, compression_type=method if exact else "GZIP_2", quantize_level=0
    )
    part.header.update({key: header[key] for key in ("BSCALE", "BZERO", "BLANK") if key in header})
    fits.HDUList([fits.PrimaryHDU(), part]).writeto(whole := io.BytesIO(), output_verify="ignore")
    return whole.getvalue()[_BLOCK:]
