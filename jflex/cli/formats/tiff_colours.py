"""What the samples of a TIFF stand for. A layout that is not listed here is refused."""

import dataclasses
from typing import Any

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from jflex.cli.form import Form, in_plain_form
from jflex.cli.picture import Picture, Refusal

_GREYS = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE
_JPEGS = COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG
_ORIENTATION, _COEFFICIENTS, _RANGES, _NO_DATA = 274, 529, 532, 42113  # tags
_FULL_RANGES = 0, 255, 128, 255, 128, 255


def plain(stored: Picture, page: Any, scientific: bool) -> tuple[Picture, Form, dict[str, Any]]:
    """The picture in plain form; the form to write it back in, and tifffile's keywords for that.

    To ImageJ and OME the values are the measurement, and a palette or an inversion only shows them.
    """
    kind, extras = page.photometric, tuple(page.extrasamples)
    alpha = any(extra != EXTRASAMPLE.UNSPECIFIED for extra in extras)
    inverted = kind == PHOTOMETRIC.MINISWHITE and not scientific
    if layout := _unknown_layout(page, alpha, inverted):
        raise Refusal(f"holds {layout}, so save it as plain RGB or grey.")
    if str(blank := page.tags.valueof(_NO_DATA, "nan")).lower() != "nan":
        raise Refusal(f"marks empty pixels with {blank}, so save it as floats, with NaN for those.")
    axes = stored.axes if alpha or kind not in _GREYS else stored.axes.replace("S", "C")
    stored = dataclasses.replace(stored, axes=axes, alpha=alpha)
    colours = {"photometric": kind, "extrasamples": extras or None}
    narrow = stored.dtype.kind == "u" and page.bitspersample < 8 * stored.dtype.itemsize

    if kind == PHOTOMETRIC.PALETTE and (scientific or _only_tints(page.colormap)):
        colours["colormap"], narrow = page.colormap, False
    elif kind == PHOTOMETRIC.PALETTE:
        stored, colours, narrow = _through_palette(stored, page.colormap), {}, False
    elif kind == PHOTOMETRIC.YCBCR:  # tifffile has converted any that was a JPEG
        stored, colours = stored if page.compression in _JPEGS else _as_rgb(stored), {}
    form = Form(
        *(stored.axes, stored.dtype, int(page.tags.valueof(_ORIENTATION, 1))),
        bits=page.bitspersample if narrow else None,
        inverted=inverted,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in extras,
    )
    return in_plain_form(stored, form), form, colours


def _unknown_layout(page: Any, alpha: bool, inverted: bool) -> str | None:
    kind, samples = page.photometric, page.samplesperpixel
    if kind not in (*_GREYS, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR):
        return f"colours of the kind {getattr(kind, 'name', kind)}"
    if page.bitspersample == 1 or not isinstance(page.bitspersample, int):
        return f"samples of {page.bitspersample} bit"
    if kind == PHOTOMETRIC.YCBCR and page.compression not in _JPEGS and not _is_as_in_jpeg(page):
        return "YCbCr that is subsampled or rescaled"
    if inverted and (alpha or page.dtype.kind != "u"):
        return "white at zero, with alpha or signs"
    most = 1 if kind == PHOTOMETRIC.PALETTE else 4 if kind not in _GREYS else 2 if alpha else np.inf
    return f"{samples} samples a pixel" if samples > most else None


def _is_as_in_jpeg(page: Any) -> bool:
    """Whether its YCbCr is whole, and has the usual scales."""
    fractions = np.reshape(page.tags.valueof(_RANGES, ()), (-1, 2))
    full = not fractions.size or np.array_equal(fractions[:, 0], fractions[:, 1] * _FULL_RANGES)
    whole = page.subsampling in (None, (1, 1)) and page.samplesperpixel == 3
    return full and whole and page.dtype == np.uint8 and _COEFFICIENTS not in page.tags


def _only_tints(colormap: np.ndarray) -> bool:
    """Whether a palette rises evenly from black, so that the values are still amounts of light."""
    ramps = np.linspace(0, colormap[:, -1], colormap.shape[1], axis=1)
    return bool(np.abs(colormap - ramps).max() <= 0.01 * colormap.max())


def _through_palette(stored: Picture, colormap: np.ndarray) -> Picture:
    table = (colormap.T >> 8 * (colormap.max() > 255)).astype(np.uint8)  # some writers keep 8 bits
    table = table if np.ptp(table, axis=1).any() else table[:, 0]
    return dataclasses.replace(
        stored,
        shape=stored.shape + table.shape[1:],
        dtype=table.dtype,
        axes=stored.axes + "S" * (table.ndim - 1),
        read=lambda index: table[stored.read(index).astype(np.uint16)],
        notes=(f"its palette becomes {'full colour' if table.ndim > 1 else 'grey'}",),
    )


def _as_rgb(stored: Picture) -> Picture:
    axis = stored.axes.index("S") - len(stored.axes)

    def read(index: tuple[int, ...]) -> np.ndarray:
        values = np.moveaxis(stored.read(index), axis, -1)
        line = Image.frombytes("YCbCr", (values.size // 3, 1), values.tobytes()).convert("RGB")
        return np.moveaxis(np.reshape(np.asarray(line), values.shape), -1, axis)

    return dataclasses.replace(stored, read=read, notes=("its YCbCr becomes RGB",))
