"""Writes a TIFF of the flavour that was read, with what that file said of itself."""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from jflex.cli.formats import ome
from jflex.cli.picture import UNKNOWN, Picture, Refusal, Storage

_LOSSLESS = ("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "DEFLATE", "ZSTD", "LZMA")
_TAGS = (269, 271, 272, 274, 306, 315, 33432)  # name, camera, orientation, date, artist, copyright
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "shape", "axes")
_SMALL = 2**32 - 2**25  # bytes of pixels that leave room for the rest in a classic TIFF


class _Origin(NamedTuple):
    file: dict[str, Any]  # keywords of tifffile's writer
    pages: dict[str, Any]  # and of its `write`
    xml: str | None = None
    imagej: dict[str, Any] | None = None
    shaped: dict[str, Any] | None = None


def origin_of(file: Any, page: Any) -> _Origin:
    """What is carried over from this file."""
    tags = (page.tags[code] for code in _TAGS if code in page.tags)
    pages = {
        "compression": page.compression if page.compression.name in _LOSSLESS else "zlib",
        "extratags": [(t.code, t.dtype, t.count, _as_bytes(t.value), True) for t in tags],
    }
    if "XResolution" in page.tags and all(page.resolution):
        pages |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if page.photometric.name in ("MINISWHITE", "PALETTE"):
        pages |= {"photometric": page.photometric, "colormap": page.colormap}
    if not (file.is_ome or file.is_imagej or page.is_shaped) and page.description:
        pages |= {"description": _as_bytes(page.description)}
    imagej, shaped = (
        said and {key: value for key, value in said.items() if key not in _LAYOUT}
        for said in (file.imagej_metadata, (file.shaped_metadata or [None])[0])
    )
    writer = {"bigtiff": file.is_bigtiff, "byteorder": file.byteorder}
    return _Origin(writer, pages, file.ome_metadata, imagej, shaped)


def _as_bytes(value: Any) -> Any:
    """tifffile takes text that is not ASCII only as bytes."""
    return value.encode() if isinstance(value, str) else value


def storage(picture: Picture) -> Storage:
    return Storage(picture.dtype.newbyteorder("="))


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    origin = picture.metadata.get("tiff", _Origin({}, {}))
    shape, dtype = picture.shape, picture.dtype.newbyteorder("=")
    pages = _layout(picture) | origin.pages
    if dtype.kind == "f" and pages.pop("colormap", None) is not None:
        pages["photometric"] = "minisblack"
    flavour, described = _described(picture, origin, ".ome." in name.lower())
    big = math.prod(shape) * dtype.itemsize > _SMALL and not flavour["imagej"]
    options = origin.file | flavour | ({"bigtiff": True} if big else {})

    first = min(picture.axes.index(letter) for letter in "YS" if letter in picture.axes)
    data = (page for block in blocks for page in block.reshape(-1, *shape[first:]))
    with tifffile.TiffWriter(file, **options) as writer:
        writer.write(data, shape=shape, dtype=dtype, **pages | described)


def _layout(picture: Picture) -> dict[str, Any]:
    """How the colours lie. Without this, tifffile would take any three planes for RGB."""
    colours = picture.length("S")
    layout: dict[str, Any] = {"photometric": "rgb" if colours in (3, 4) else "minisblack"}
    layout["iccprofile"] = picture.metadata.get("photograph", {}).get("icc_profile")
    if picture.axes[-1] != "X" and picture.shape[-1] > 1:
        layout["planarconfig"] = "contig"
    elif colours > 1:
        layout["planarconfig"] = "separate"
    if picture.alpha:
        layout["extrasamples"] = ["unassalpha"]
    return layout


def _described(
    picture: Picture, origin: _Origin, named_ome: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The writer's keywords for the flavour, and `write`'s for the axes and the voxel's size."""
    plain, axes, spacing = {"ome": False, "imagej": False}, picture.axes, picture.spacing
    if origin.xml:
        return plain, {"description": ome.rewritten(origin.xml, picture), "metadata": None}
    if named_ome:
        if UNKNOWN in axes:
            raise Refusal("does not name its axes, as OME-TIFF must, so give --axes.")
        sizes = {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
        return plain | {"ome": True}, {"description": None, "metadata": {"axes": axes} | sizes}

    ordered = "".join(letter for letter in "TZCYXS" if letter in axes) == axes
    types = ["uint8"] if "S" in axes else ["uint8", "uint16", "int16", "float32"]
    if ordered and picture.dtype.name in types and origin.imagej is not None:
        said = {key: _for_imagej(key, value) for key, value in origin.imagej.items()}
        return plain | {"imagej": True}, {"metadata": said | {"axes": axes}}
    if ordered and picture.dtype.name in types and "X" in spacing and not origin.file:
        said = {"axes": axes, "unit": "um"} | ({"spacing": spacing["Z"]} if "Z" in spacing else {})
        resolution = 1 / spacing["X"], 1 / spacing.get("Y", spacing["X"])
        return plain | {"imagej": True}, {"metadata": said, "resolution": resolution}
    return plain, {"metadata": (origin.shaped or {}) | {"axes": axes}}


def _for_imagej(key: str, value: Any) -> Any:
    """Its description is ASCII, with other letters escaped as in Java. Labels and Info are not."""
    if not isinstance(value, str) or key in ("Info", "Labels"):
        return value
    return "".join(c if " " <= c <= "~" else f"\\u{ord(c):04X}" for c in value)
