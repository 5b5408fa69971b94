"""PNG. Pillow cuts 16-bit colour to 8 bits, so it does the metadata and libpng the pixels."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from jflex.cli.formats import photograph
from jflex.cli.formats.photograph import DPI, EXIF, PROFILE, XMP
from jflex.cli.picture import Picture, Refusal, Storage, decoding, require_room

_CHUNKS = "PNG's text and colour chunks"
NAME, SUFFIXES, MAGIC, HOLDS = "PNG", (".png",), rb"\x89PNG", (EXIF, PROFILE, XMP, DPI, _CHUNKS)

_SIGNATURE, _HEAD = 8, 33  # bytes, without and with the header chunk, which others may follow
_COLOURS = {"1": 1, "L": 1, "I": 1, "LA": 2, "P": 3, "RGB": 3, "RGBA": 4}
# A chunk whose name ends in a small letter holds good for any pixels. So do these.
_STILL_TRUE = b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"cLLI", b"tIME"
PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY  # Photoshop's XMP can be megabytes


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    with decoding(NAME):
        with Image.open(path, formats=[NAME]) as file:
            image: Any = file
        whole = path.read_bytes()
        mode, _, depth = image.tile[0].args.partition(";")
        require_room(image.width * image.height)
        chunks = [(n, chunk) for n, chunk in _chunks(whole) if n[3:].islower() or n in _STILL_TRUE]
    if image.n_frames > 1:
        raise Refusal("is an animation, so save its frames as one TIFF.")
    info, deep = image.info, depth.startswith("16")
    data = {name: chunk[8:-4] for name, chunk in chunks}
    metadata = photograph.metadata_of(image) | {_CHUNKS: b"".join(chunk for _, chunk in chunks)}
    if b"eXIf" in data:  # it may follow the pixels, where Pillow has not looked yet
        metadata[EXIF] = data[b"eXIf"]
    elif "Raw profile type exif" in info:  # as ImageMagick saves it, in hexadecimal after a heading
        metadata[EXIF] = bytes.fromhex(info["Raw profile type exif"].split("\n", 3)[3])

    # Each way to name the curve outranks the one before.
    srgb: bool | None = False if deep else None
    srgb = srgb if "gamma" not in info else False if info["gamma"] > 0.9 else None
    srgb = photograph.curve_of(metadata.get(PROFILE), None if "srgb" in info else srgb)
    srgb = photograph.curve_of_code(data[b"cICP"][1]) if b"cICP" in data else srgb
    yield photograph.upright(
        image.size,
        decoding(NAME)(lambda: imagecodecs.png_decode(whole)),
        _COLOURS[mode] + ("transparency" in info),
        "u2" if deep else "u1",
        srgb=srgb,
        metadata=metadata,
        notes=("its palette becomes full colour",) * (mode == "P"),
    )


def _chunks(whole: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk's name, and all its bytes."""
    stream, name, end = PngImagePlugin.ChunkStream(file := io.BytesIO(whole)), b"", _SIGNATURE
    while name != b"IEND" and end < len(whole):
        file.seek(start := end)
        name, data, length = stream.read()
        end = data + length + 4
        yield name, whole[start:end]


def storage(picture: Picture) -> Storage:
    photograph.require_fit(picture, NAME, (1, 2, 3, 4), ["uint8", "uint16"])
    return Storage(picture.dtype.newbyteorder("="))


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    pixels = bytes(imagecodecs.png_encode(photograph.as_stored(picture, blocks)))
    if (chunks := picture.metadata.get(_CHUNKS)) is None:  # Pillow makes them, for one pixel
        options, text = photograph.keywords_for(picture, HOLDS), PngImagePlugin.PngInfo()
        if xmp := options.pop("xmp", None):
            text.add_itxt("XML:com.adobe.xmp", xmp)
        Image.new("L", (1, 1)).save(carrier := io.BytesIO(), NAME, pnginfo=text, **options)
        chunks = b"".join(
            chunk for name, chunk in _chunks(carrier.getvalue()) if name[:1].islower()
        )
    file.write(pixels[:_HEAD] + chunks + pixels[_HEAD:])
