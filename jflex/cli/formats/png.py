"""PNG. Pillow cuts 16-bit colour to 8 bits, so it does the metadata and libpng the pixels."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from jflex.cli.formats.photograph import as_stored, is_linear, require_fit, upright
from jflex.cli.picture import Picture, Refusal, Storage, require_room

NAME, SUFFIXES, MAGIC = "PNG", (".png",), (b"\x89PNG",)

_HEAD = 33  # bytes of the signature and the header chunk, which other chunks may follow
_COLOURS = {"1": 1, "L": 1, "I": 1, "LA": 2, "P": 3, "RGB": 3, "RGBA": 4}


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    with Image.open(path, formats=[NAME]) as file:
        image: Any = file
        if image.n_frames > 1:
            raise Refusal("is an animation, so save its frames as one TIFF.")
        mode, _, depth = image.tile[0].args.partition(";")
        require_room(image.width * image.height)
        text = dict(image.text)  # this decodes the file, since text and EXIF may follow the pixels
        info, deep = image.info, depth.startswith("16")
        tagged = "srgb" in info or "gamma" in info or "icc_profile" in info
        linear = info.get("gamma") == 1 or is_linear(info.get("icc_profile"))
        yield upright(
            image,
            lambda: imagecodecs.png_decode(path.read_bytes()),
            _COLOURS[mode] + ("transparency" in info),
            "u2" if deep else "u1",
            srgb=not linear and (tagged or not deep),
            metadata={"png": _chunks(info, text)},
            notes=("its palette becomes full colour",) * (mode == "P"),
        )


def _chunks(info: dict[str, Any], text: dict[str, str]) -> PngImagePlugin.PngInfo:
    chunks = PngImagePlugin.PngInfo()
    for key, value in text.items():
        chunks.add_text(key, value)
    if "srgb" in info:
        chunks.add(b"sRGB", bytes([info["srgb"]]))
    for name, key in ((b"gAMA", "gamma"), (b"cHRM", "chromaticity")):
        if key in info:
            chunks.add(name, np.rint(1e5 * np.ravel(info[key])).astype(">u4").tobytes())
    return chunks


def storage(picture: Picture) -> Storage:
    require_fit(picture, NAME, (1, 2, 3, 4), ["uint8", "uint16"])
    return Storage(picture.dtype)


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    pixels, carrier = bytes(imagecodecs.png_encode(as_stored(picture, blocks))), io.BytesIO()
    kept = picture.metadata.get("photograph", {})
    Image.new("L", (1, 1)).save(carrier, NAME, pnginfo=picture.metadata.get("png"), **kept)
    chunks = carrier.getvalue()[_HEAD : carrier.getvalue().rindex(b"IDAT") - 4]
    file.write(pixels[:_HEAD] + chunks + pixels[_HEAD:])
