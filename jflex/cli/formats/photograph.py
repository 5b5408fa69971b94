"""What JPEG and PNG share: one plane, a colour profile, and EXIF that may turn it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from jflex.cli.picture import Picture, Refusal

Image.MAX_IMAGE_PIXELS = None  # the command has limits of its own, which it checks before decoding

# For each of EXIF's orientations: whether to transpose, and then the axes to reverse.
_TURNS = {
    **{2: (False, (1,)), 3: (False, (0, 1)), 4: (False, (0,))},
    **{5: (True, ()), 6: (True, (1,)), 7: (True, (0, 1)), 8: (True, (0,))},
}


def upright(
    image: Image.Image, decode: Callable[[], np.ndarray], colours: int, dtype: Any, **fields: Any
) -> Picture:
    """The picture as a viewer shows it, which is also how its PSF is meant."""
    kept = {key: image.info[key] for key in ("exif", "icc_profile", "dpi") if image.info.get(key)}
    exif = Image.Exif()
    exif.load(kept.get("exif", b""))
    orientation = exif.get(ExifTags.Base.Orientation, 1)
    turn = transposed, reversed_axes = _TURNS.get(orientation, (False, ()))

    @functools.cache
    def pixels() -> np.ndarray:
        return np.flip(decode().swapaxes(0, int(transposed)), reversed_axes)

    shape = (image.size if transposed else image.size[::-1]) + (colours,) * (colours > 1)
    fields["metadata"] = fields.get("metadata", {}) | {"photograph": kept, "turn": turn}
    axes, alpha = "YXS"[: len(shape)], colours in (2, 4)
    return Picture(shape, np.dtype(dtype), axes, lambda i: pixels()[i], alpha=alpha, **fields)


def is_linear(profile: bytes | None) -> bool:
    """Whether a colour profile's description, in ASCII or UTF-16, says so."""
    return b"linear" in (profile or b"").replace(b"\0", b"").lower()


def require_fit(picture: Picture, name: str, colours: tuple[int, ...], dtypes: list[str]) -> None:
    """Refuse a picture that this format cannot hold."""
    planes = [n for n, axis in zip(picture.shape, picture.axes, strict=True) if axis not in "YXS"]
    fits = picture.length("S") in colours and picture.dtype.name in dtypes
    if np.prod(planes) > 1 or not fits:
        raise Refusal(
            f"cannot be written as {name}, which holds no {picture.dtype.name} of shape "
            f"{picture.shape}, so end --output with .tif."
        )


def as_stored(picture: Picture, blocks: Iterator[np.ndarray]) -> np.ndarray:
    """Its one plane, turned back to where its EXIF expects it."""
    (pixels,) = blocks
    axes = picture.axes[-pixels.ndim :]
    pixels = np.moveaxis(pixels, axes.index("S"), -1) if "S" in axes else pixels
    pixels = pixels.reshape(picture.length("Y"), picture.length("X"), -1)
    transposed, reversed_axes = picture.metadata.get("turn", (False, ()))
    pixels = np.flip(pixels, reversed_axes).swapaxes(0, int(transposed))
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
