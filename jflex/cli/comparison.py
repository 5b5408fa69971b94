"""The picture of `--compare`: before on the left, with the PSF in its corner, and after."""

from typing import BinaryIO

import numpy as np
from PIL import Image

from jflex.cli.restoring import Restoration

_WIDEST = 1600  # pixels of each half
_INSET = 0.25  # of a half's shorter side


def write_comparison(file: BinaryIO, work: Restoration) -> None:
    """A stack shows its middle slice, and so does its PSF."""

    def shown(part: np.ndarray) -> np.ndarray:
        plane, dtype = np.asarray(part[len(part) // 2], np.float32), work.picture.dtype
        if work.picture.srgb is not False:
            return plane / (1 if dtype.kind == "f" else np.iinfo(dtype).max)
        # Deblurring gathers light, so on one scale the picture before would be too dark to see.
        known = plane[np.isfinite(plane)]
        low, high = np.quantile(known, (0.001, 0.998)) if known.size else (0, 1)
        return (plane - low) / (high - low or 1)

    assert work.sample is not None
    pair = np.hstack([shown(part) for part in work.sample])
    image = _image(pair if pair.shape[-1] == 3 else pair.mean(axis=-1))
    image.thumbnail((2 * _WIDEST, _WIDEST))
    if work.sample_psf is not None:
        side = max(round(_INSET * min(image.height, image.width / 2)), 1)
        image.paste(_inset(np.asarray(work.sample_psf, float), side))
    image.save(file, "PNG")


def _inset(psf: np.ndarray, side: int) -> Image.Image:
    """On a black square. Its square root shows the faint parts too."""
    plane = psf[len(psf) // 2] if psf.ndim == 3 else psf
    plane = np.sqrt(np.maximum(plane, 0) / (plane.max() or 1))
    spare = max(plane.shape) + 2 - np.array(plane.shape)
    square = _image(np.pad(plane, np.transpose([spare // 2, spare - spare // 2])))
    return square.resize((side, side), Image.Resampling.BOX)


def _image(values: np.ndarray) -> Image.Image:
    return Image.fromarray((255 * np.nan_to_num(values).clip(0, 1)).round().astype(np.uint8))
