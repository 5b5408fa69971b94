"""Writes a TIFF of the flavour that was read, with what that file said of itself."""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, DATATYPE

from jflex.cli.form import Form
from jflex.cli.formats import ome
from jflex.cli.formats.photograph import PROFILE, XMP
from jflex.cli.picture import UNKNOWN, Picture, Refusal, Storage

ORIGIN = "TIFF's tags"

_LOSSLESS = ("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "DEFLATE", "ZSTD", "LZMA")
_DESCRIPTION, _SOFTWARE, _XMP, _MICRO_MANAGER = 270, 305, 700, 51123
# Tags that are written anew, or describe only how the pixels were stored.
_RENEWED = {*range(254, 269), 270, 273, *range(277, 285), 296, 297, 305, 317, *range(320, 326)}
_RENEWED |= {330, *range(338, 342), 347, *range(512, 533), _XMP, 34675}
# Beside text, those that point nowhere else in the file, and so can be copied: the orientation, the
# position, colours, IPTC, Photoshop's, GeoTIFF's and ImageJ's.
_COPIED = {274, 286, 287, 301, 318, 319, 33723, 34377, 33550, 33922, 34264, 34735, 34736}
_IMAGEJS = {50838, 50839}
_LAYOUT = (b"ImageJ", b"images", b"channels", b"slices", b"frames", b"hyperstack", b"mode")
_SMALL = 2**32 - 2**25  # bytes of pixels that leave room for the rest in a classic TIFF


class _Origin(NamedTuple):
    file: dict[str, Any]  # keywords of tifffile's writer
    pages: dict[str, Any]  # and of its `write`
    form: Form | None = None
    tags: tuple[tuple[Any, ...], ...] = ()
    xml: str | None = None
    imagej: tuple[str, bytes] | None = None  # the axes, and the description that names them
    shaped: dict[str, Any] | None = None


def origin_of(
    file: Any, series: Any, axes: str, form: Form, colours: dict[str, Any], xml: str | None
) -> tuple[_Origin, tuple[str, ...]]:
    """What is carried over from this file, and the names of what is not."""
    page, handle = series.keyframe, series.keyframe.parent.filehandle
    is_imagej = file.is_imagej and xml is None

    def raw(code: int) -> bytes:
        with handle.lock, tifffile.FileHandle(handle.path) as own:
            own.seek(page.tags[code].valueoffset)
            return own.read(page.tags[code].valuebytecount)

    def can_copy(tag: Any) -> bool:
        is_text = tag.dtype == DATATYPE.ASCII and tag.code != _MICRO_MANAGER
        return is_text or tag.code in _COPIED or (is_imagej and tag.code in _IMAGEJS)

    own = [tag for tag in page.tags if tag.code not in _RENEWED]
    tags = tuple((t.code, t.dtype, t.count, raw(t.code), True) for t in own if can_copy(t))
    dropped = [f"the tag {tag.name}" for tag in own if not can_copy(tag)]
    lossless = COMPRESSION(page.compression).name in _LOSSLESS
    pages = colours | {"compression": page.compression if lossless else "zlib"}
    if "XResolution" in page.tags and all(page.resolution):
        pages |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if _SOFTWARE in page.tags and not file.is_scanimage:  # whose reader would look for its header
        pages |= {"software": raw(_SOFTWARE).rstrip(b"\0")}
    text = raw(_DESCRIPTION).rstrip(b"\0") if _DESCRIPTION in page.tags else b""
    if text and series.kind in ("generic", "uniform") and not (file.is_ome or file.is_imagej):
        pages |= {} if page.is_shaped else {"description": text}
    elif text and xml is None and not (is_imagej or page.is_shaped):
        dropped.append("its description, which is of a layout that it no longer has")
    said = (file.shaped_metadata or [{}])[0]
    shaped = {
        key: value for key, value in said.items() if key not in ("shape", "axes", "truncated")
    }
    writer = {"bigtiff": file.is_bigtiff, "byteorder": file.byteorder}
    imagej = (axes, text) if is_imagej else None
    return _Origin(writer, pages, form, tags, xml, imagej, shaped), tuple(dropped)


def storage(picture: Picture) -> Storage:
    return Storage(picture.dtype.newbyteorder("="))


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    dtype, origin = picture.dtype.newbyteorder("="), picture.metadata.get(ORIGIN, _Origin({}, {}))
    form, tags = origin.form or Form(picture.axes, dtype), list(origin.tags)
    shape, pages = form.turned(picture.shape), _layout(picture) | origin.pages
    if dtype.kind == "f" and pages.pop("colormap", None) is not None:
        pages["photometric"] = "minisblack"
    if dtype.kind == "u" and form.bits:  # tifffile packs bits only if it need not compress them
        pages |= {"bitspersample": form.bits, "compression": None}
    if xmp := picture.metadata.get(XMP):
        xmp = xmp.encode() if isinstance(xmp, str) else xmp
        tags.append((_XMP, DATATYPE.BYTE, len(xmp), xmp, True))
    flavour, described = _described(picture, origin, ".ome." in name.lower())
    tags = [tag for tag in tags if flavour == "imagej" or tag[0] not in _IMAGEJS]
    big = math.prod(shape) * dtype.itemsize > _SMALL and flavour != "imagej"
    options = origin.file | {kind: kind == flavour for kind in ("ome", "imagej")}

    first = min(picture.axes.index(letter) for letter in "YS" if letter in picture.axes)
    data = (page for block in blocks for page in form.stored(block).reshape(-1, *shape[first:]))
    with tifffile.TiffWriter(file, **options | ({"bigtiff": True} if big else {})) as writer:
        writer.write(data, shape=shape, dtype=dtype, extratags=tags, **pages | described)
        if flavour == "imagej" and origin.imagej:
            text: Any = _for_imagej(picture, *origin.imagej)
            writer.overwrite_description(text)


def _layout(picture: Picture) -> dict[str, Any]:
    """How the colours lie. Without this, tifffile would take any three planes for RGB."""
    colours = picture.length("S")
    layout: dict[str, Any] = {"photometric": "rgb" if colours in (3, 4) else "minisblack"}
    layout["iccprofile"] = picture.metadata.get(PROFILE)
    if picture.axes[-1] != "X" and picture.shape[-1] > 1:
        layout["planarconfig"] = "contig"
    elif colours > 1:
        layout["planarconfig"] = "separate"
    if picture.alpha:
        layout["extrasamples"] = ["unassalpha"]
    return layout


def _described(picture: Picture, origin: _Origin, named_ome: bool) -> tuple[str, dict[str, Any]]:
    """The flavour for tifffile to write, and `write`'s keywords for the axes and the voxel."""
    axes, spacing = picture.axes, picture.spacing
    if origin.xml:
        return "", {"description": ome.rewritten(origin.xml, picture), "metadata": None}
    ordered = "".join(a for a in f"TZC{UNKNOWN}YXS" if a in axes) == axes
    types = ["uint8"] if "S" in axes else ["uint8", "uint16", "int16", "float32"]
    suits_imagej = ordered and picture.dtype.name in types and not named_ome
    if suits_imagej and origin.imagej and origin.imagej[0] == axes:
        return "imagej", {"metadata": {"axes": None if UNKNOWN in axes else axes}}
    has_voxel = "X" in spacing and (origin.imagej or not origin.file)
    if suits_imagej and UNKNOWN not in axes and (has_voxel or origin.imagej):
        said = {"axes": axes, "unit": "um"} | ({"spacing": spacing["Z"]} if "Z" in spacing else {})
        if origin.imagej:
            return "imagej", {"metadata": said}
        resolution = 1 / spacing["X"], 1 / spacing.get("Y", spacing["X"])
        return "imagej", {"metadata": said, "resolution": resolution}
    if named_ome and UNKNOWN in axes:
        raise Refusal("does not name its axes, as OME-TIFF must, so give --axes.")
    if named_ome or (has_voxel and set(axes) <= set("TCZYXS")):  # only OME can hold that voxel
        sizes = {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
        return "ome", {"description": None, "metadata": {"axes": axes} | sizes}
    if "description" in origin.pages and origin.form and origin.form.axes == axes:
        return "", {"metadata": None}
    return "", {"metadata": (origin.shaped or {}) | {"axes": axes}}


def _for_imagej(picture: Picture, axes: str, text: bytes) -> bytes:
    """Its description as it was; but with other axes, if `--axes` or the PSF has named them so."""
    if picture.axes == axes:
        return text
    layout = tifffile.imagej_description(picture.shape, axes=picture.axes).encode().splitlines()
    rest = (line for line in text.splitlines() if line.partition(b"=")[0] not in _LAYOUT)
    return b"\n".join(
        [*(line for line in layout if line.partition(b"=")[0] in _LAYOUT), *rest, b""]
    )
