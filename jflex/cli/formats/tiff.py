"""TIFF, BigTIFF, ImageJ's hyperstacks and OME-TIFF, by tifffile, a few pages at a time."""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jflex.cli.formats import ome, tiff_colours
from jflex.cli.formats.photograph import PROFILE, XMP, curve_of
from jflex.cli.formats.tiff_writing import ORIGIN, origin_of, storage, write
from jflex.cli.picture import UNKNOWN, Optics, Picture, Refusal, chosen, decoding

__all__ = ["HOLDS", "MAGIC", "NAME", "SUFFIXES", "opened", "storage", "write"]

NAME, SUFFIXES, MAGIC = "TIFF", (".tif", ".tiff", ".btf", ".tf8"), rb"II[*+]\0|MM\0[*+]"
HOLDS = PROFILE, XMP, ORIGIN

# tifffile logs these when it cannot find some of the pages, and goes on without them.
_LOST_PAGES = re.compile(r"corrupt|invalid (page|offset to first page)|incongruent")


class _Damage(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if _LOST_PAGES.search(message := record.getMessage()) and "TiffTag" not in message:
            self.found.append(message.rpartition("> ")[2])


@contextlib.contextmanager
def opened(path: Path, wanted: str | None) -> Iterator[Picture]:
    with contextlib.ExitStack() as stack:
        with decoding(NAME):
            file, images = _images(path, stack)
        largest = max(images, key=lambda one: one.size)
        full = [one for one in images if one is largest or not _is_preview(one, largest)]
        if wanted is None and len(full) > 1:
            raise Refusal(
                f"holds {len(full)} separate images, so pick one with --series, from 0 to "
                f"{len(images) - 1}."
            )
        series = largest if wanted is None else images[chosen([s.name for s in images], wanted)]
        _require_whole(series)
        others = ("its other images",) * (len(images) > 1 or len(series.levels) > 1)
        yield _picture(file, series, images.index(series), others)


def _images(path: Path, stack: contextlib.ExitStack) -> tuple[Any, list[Any]]:
    """The file and its series. Micro-Manager's are taken from its OME metadata, which keeps the
    positions apart."""
    tifffile.logger().addHandler(damage := _Damage())
    stack.callback(tifffile.logger().removeHandler, damage)
    file: Any = stack.enter_context(tifffile.TiffFile(path, is_mmstack=False))
    if file.is_dng:
        raise Refusal("is a camera's raw file, so develop it first, and save it as TIFF.")
    # tifffile would make a list of them all before it looked for any.
    if file.is_ome and (planes := ome.planes(file.ome_metadata)) > file.filehandle.size:
        raise Refusal(f"declares {planes:,} planes, which is more than it has bytes.")
    if file.is_shaped and len(file.series) > 1:  # a stack that was saved a plane at a time
        file = stack.enter_context(tifffile.TiffFile(path, is_shaped=False))
    images = list(file.series)  # they may be lazy, and damage shows only as they are found
    if damage.found or not images:
        raise ValueError(damage.found[0] if damage.found else "it has no pages")
    return file, images


def _is_preview(series: Any, main: Any) -> bool:
    smaller = series.keyframe.is_reduced or 4 * series.size <= main.keyframe.size
    return series.kind != "ome" and smaller


def _require_whole(series: Any) -> None:
    if series.kind == "ome" and (missing := sum(page is None for page in series)):
        raise Refusal(
            f"lacks {missing} of its {len(series)} planes. If it is one file of a set, put the "
            "others beside it; if the recording was stopped early, save it anew in ImageJ."
        )
    with decoding(NAME):
        if series.dataoffset is not None:
            end, size = series.dataoffset + series.nbytes, series.parent.filehandle.size
        else:
            last = series[-1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
            size = last.parent.filehandle.size
        if end > size:
            raise ValueError(f"its pixels need {end:,} bytes, and it has {size:,}")


def _picture(file: Any, series: Any, index: int, others: tuple[str, ...]) -> Picture:
    page, xml = series.keyframe, None
    if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise Refusal("has a compression or a depth that tifffile lacks, so save it uncompressed.")

    @decoding(NAME)
    def read(index: tuple[int, ...]) -> np.ndarray:
        shape = series.shape[len(index) :]
        count = math.prod(shape)
        start = count * int(np.ravel_multi_index(index, series.shape[: len(index)])) if index else 0
        if series.dataoffset is not None:
            series.parent.filehandle.seek(series.dataoffset + start * series.dtype.itemsize)
            dtype = series.dtype.newbyteorder(file.byteorder)
            return series.parent.filehandle.read_array(dtype, count).reshape(shape)
        pages = range(start // page.size, math.ceil((start + count) / page.size))
        values = np.concatenate([series[i].asarray().ravel() for i in pages])
        return values[start % page.size :][:count].reshape(shape)

    spacing, optics = _imagej_spacing(file, page, len(series.shape)), Optics()
    if series.kind == "ome":
        xml = ome.of_image(file.ome_metadata, index)
        spacing, optics = ome.spacing(xml), ome.optics(xml)
    scientific = file.is_ome or file.is_imagej
    stored = Picture(
        *(tuple(series.shape), series.dtype, re.sub("[^TCZYXS]", UNKNOWN, series.axes), read),
        spacing={axis: size for axis, size in spacing.items() if 0 < size < math.inf},
        optics=optics,
    )
    picture, form, colours = tiff_colours.plain(stored, page, scientific)
    origin, dropped = origin_of(file, series, picture.axes, form, colours, xml)
    photograph = picture.length("S") > 2 and picture.dtype == np.uint8 and not scientific
    metadata = {PROFILE: page.iccprofile, XMP: page.tags.valueof(700), ORIGIN: origin}
    srgb = curve_of(page.iccprofile, None if photograph else False)
    return dataclasses.replace(picture, srgb=srgb, metadata=metadata, dropped=others + dropped)


def _imagej_spacing(file: Any, page: Any, ndim: int) -> dict[str, float]:
    said = file.imagej_metadata or {}
    across, down = (1 / value if value else 0 for value in page.resolution)
    deep = ndim > 2 + (page.samplesperpixel > 1)
    step = said.get("spacing", int(deep))  # ImageJ leaves out a step of 1
    sizes = {"Z": abs(step) if isinstance(step, int | float) else 0, "Y": down, "X": across}
    units = {axis: said.get(f"{axis.lower()}unit", said.get("unit", "")) for axis in sizes}
    return {axis: sizes[axis] * ome.MICROMETRES.get(str(units[axis]).lower(), 0) for axis in sizes}
