"""TIFF, BigTIFF, ImageJ's hyperstacks and OME-TIFF, by tifffile, a few pages at a time."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jflex.cli.formats import ome
from jflex.cli.formats.photograph import is_linear
from jflex.cli.formats.tiff_writing import origin_of, storage, write
from jflex.cli.picture import UNKNOWN, Picture, Refusal

__all__ = ["MAGIC", "NAME", "SUFFIXES", "opened", "storage", "write"]

NAME, SUFFIXES = "TIFF", (".tif", ".tiff", ".btf", ".tf8")
MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_LIGHT = ("MINISBLACK", "MINISWHITE", "RGB", "YCBCR", "PALETTE")
_DAMAGE = re.compile(r"corrupt|missing|invalid (page )?offset|failed to re|incongruent")


class _Damage(logging.Handler):
    """Collects tifffile's reports that part of a file is lost. It would go on without that part."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if _DAMAGE.search(message := record.getMessage()) and "TiffTag" not in message:
            self.found.append(message.rpartition("> ")[2])

    def check(self) -> None:
        if self.found:
            raise ValueError(self.found[0])


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    with contextlib.ExitStack() as stack:
        tifffile.logger().addHandler(damage := _Damage())
        stack.callback(tifffile.logger().removeHandler, damage)
        file: Any = stack.enter_context(tifffile.TiffFile(path))
        # tifffile would make a list of them all before it looked for any.
        if file.is_ome and (planes := ome.planes(file.ome_metadata)) > file.filehandle.size:
            raise ValueError(f"it declares {planes:,} planes, which is more than it has bytes")
        if file.is_shaped and len(file.series) > 1:  # a stack that was saved a plane at a time
            file = stack.enter_context(tifffile.TiffFile(path, is_shaped=False))
        series = list(file.series)  # they may be lazy, and damage shows only as they are found
        damage.check()
        largest = max(series, key=lambda one: one.size)
        if others := [s for s in series if s is not largest and not _is_preview(s, largest)]:
            raise Refusal(f"holds {len(others) + 1} separate images, so save each as its own file.")
        _require_whole(largest)
        yield _picture(file, largest)


def _is_preview(series: Any, main: Any) -> bool:
    return series.kind != "ome" and 4 * series.keyframe.size <= main.keyframe.size


def _require_whole(series: Any) -> None:
    if series.dataoffset is not None:
        end, size = series.dataoffset + series.nbytes, series.parent.filehandle.size
    else:
        last = series[-1]
        end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
        size = last.parent.filehandle.size
    if end > size:
        raise ValueError(f"its pixels need {end:,} bytes, and it has {size:,}")


def _picture(file: Any, series: Any) -> Picture:
    page, scientific = series.keyframe, file.is_ome or file.is_imagej
    kind = page.photometric.name
    if kind not in _LIGHT or (kind == "PALETTE" and not scientific and not _is_ramp(page.colormap)):
        raise Refusal(f"holds colours of the kind {kind}, so save it as RGB or grey.")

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

    colour = kind in ("RGB", "YCBCR")
    alpha = bool(page.extrasamples) and page.extrasamples[-1] != 0
    axes = re.sub(
        "[^TCZYXS]", UNKNOWN, series.axes if colour or alpha else series.axes.replace("S", "C")
    )
    profile = page.iccprofile
    coded = not is_linear(profile) if profile else series.dtype == np.uint8 and not scientific
    spacing = ome.spacing(file.ome_metadata) if file.is_ome else _imagej_spacing(file, page)
    return Picture(
        *(tuple(series.shape), series.dtype, axes, read),
        srgb=colour and coded,
        spacing={axis: size for axis, size in spacing.items() if 0 < size < math.inf},
        alpha=alpha,
        metadata={"tiff": origin_of(file, page), "photograph": {"icc_profile": profile}},
    )


def _is_ramp(colormap: np.ndarray) -> bool:
    """Whether a palette only tints the values, which are then still amounts of light."""
    return bool((np.diff(colormap.astype(int)) >= 0).all())


def _imagej_spacing(file: Any, page: Any) -> dict[str, float]:
    said = file.imagej_metadata or {}
    across, down = (1 / value if value else 0 for value in page.resolution)
    sizes = {"Z": abs(float(said.get("spacing", 0))), "Y": down, "X": across}
    units = {axis: said.get(f"{axis.lower()}unit", said.get("unit", "")) for axis in sizes}
    return {axis: sizes[axis] * ome.MICROMETRES.get(str(units[axis]).lower(), 0) for axis in sizes}
