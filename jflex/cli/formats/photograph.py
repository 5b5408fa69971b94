"""What the formats of photographs share: one plane, a colour profile, and EXIF that may turn it."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms

from jflex.cli.form import Form, in_plain_form
from jflex.cli.picture import Picture, Refusal

Image.MAX_IMAGE_PIXELS = None  # the command has limits of its own, which it checks before decoding

EXIF, PROFILE, XMP, DPI = "EXIF", "colour profile", "XMP", "resolution"
KEYWORDS = {EXIF: "exif", PROFILE: "icc_profile", XMP: "xmp", DPI: "dpi"}  # Pillow's, for each
_LINEAR_GREY = 0.68  # the lightness of a half: 0.76 if linear, and 0.54 to 0.61 under a usual curve


def metadata_of(image: Image.Image) -> dict[str, Any]:
    found = {name: image.info[key] for name, key in KEYWORDS.items() if image.info.get(key)}
    if not all(0 < dots < 2**16 for dots in found.get(DPI, ())):
        del found[DPI]
    return found


def keywords_for(picture: Picture, holds: tuple[str, ...]) -> dict[str, Any]:
    """For Pillow's `save`."""
    kept = (name for name in KEYWORDS if name in holds and picture.metadata.get(name))
    options = {KEYWORDS[name]: picture.metadata[name] for name in kept}
    if "exif" in options:  # JPEG needs this label, which the others leave out
        options["exif"] = b"Exif\0\0" + options["exif"].removeprefix(b"Exif\0\0")
    return options


def upright(
    size: tuple[int, int], decode: Callable[[], np.ndarray], colours: int, dtype: str, **fields: Any
) -> Picture:
    """The picture as a viewer shows it, which is also how its PSF is meant."""
    shape, pixels = size[::-1] + (colours,) * (colours > 1), functools.cache(decode)
    axes, alpha = "YXS"[: len(shape)], colours in (2, 4)
    stored = Picture(shape, np.dtype(dtype), axes, lambda i: pixels()[i], alpha=alpha, **fields)
    return in_plain_form(stored, _form(stored))


def as_stored(picture: Picture, blocks: Iterator[np.ndarray]) -> np.ndarray:
    """Its one plane, turned back to where its EXIF expects it."""
    (pixels,) = blocks
    axes = picture.axes[-pixels.ndim :]
    pixels = np.moveaxis(pixels, axes.index("S"), -1) if "S" in axes else pixels
    pixels = pixels.reshape(picture.length("Y"), picture.length("X"), -1)
    pixels = _form(picture)._replace(axes="YXS").stored(pixels)
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _form(picture: Picture) -> Form:
    exif, orientation = Image.Exif(), 1
    with contextlib.suppress(Exception):  # a viewer too shows a picture whose EXIF is broken
        exif.load(picture.metadata.get(EXIF, b""))
        orientation = int(exif.get(ExifTags.Base.Orientation, 1))
    return Form(picture.axes, picture.dtype, orientation)


def curve_of(profile: bytes | None, otherwise: bool | None) -> bool | None:
    """`Picture.srgb` under a colour profile, by how light it makes a grey of one half."""
    try:
        own: Any = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        grey = Image.new("L" if own.profile.xcolor_space == "GRAY" else "RGB", (1, 1), "#808080")
        lab: Any = ImageCms.profileToProfile(
            grey, own, ImageCms.createProfile("LAB"), outputMode="LAB"
        )
    except (OSError, ImageCms.PyCMSError):
        return otherwise
    return False if lab.getpixel((0, 0))[0] / 255 > _LINEAR_GREY else None


def curve_of_code(transfer: int) -> bool:
    """Whether the curve with this number in ITU-T H.273 is near sRGB's, and not linear."""
    if transfer in (16, 18):
        raise Refusal("is coded for an HDR screen, by PQ or HLG, so export it as an ordinary one.")
    return transfer != 8


def require_fit(picture: Picture, name: str, colours: tuple[int, ...], dtypes: list[str]) -> None:
    """Refuse a picture that this format cannot hold."""
    planes = [n for n, axis in zip(picture.shape, picture.axes, strict=True) if axis not in "YXS"]
    fits = picture.length("S") in colours and picture.dtype.name in dtypes
    if np.prod(planes) > 1 or not fits or picture.alpha != (picture.length("S") in (2, 4)):
        raise Refusal(
            f"cannot be written as {name}, which holds no {picture.dtype.name} of shape "
            f"{picture.shape}, so end --output with .tif."
        )
