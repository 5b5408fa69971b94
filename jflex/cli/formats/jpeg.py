"""JPEG, by Pillow."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from jflex.cli.formats.photograph import as_stored, require_fit, upright
from jflex.cli.picture import Picture, Refusal, Storage

NAME, SUFFIXES, MAGIC = "JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), (b"\xff\xd8\xff",)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Picture]:
    with Image.open(path, formats=["JPEG"]) as image:
        if image.mode not in ("L", "RGB"):
            raise Refusal(f"holds {image.mode} inks and not light, so save it as RGB.")
        text = {key: image.info[key] for key in ("comment", "xmp") if key in image.info}
        colours, metadata = len(image.mode), {"jpeg": text}
        yield upright(image, lambda: np.asarray(image), colours, "u1", srgb=True, metadata=metadata)


def storage(picture: Picture) -> Storage:
    require_fit(picture, NAME, (1, 3), ["uint8"])
    return Storage(picture.dtype)


def write(file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]) -> None:
    kept = picture.metadata.get("photograph", {}) | picture.metadata.get("jpeg", {})
    # Given a real file, Pillow writes to its descriptor, and may not notice that the disk is full.
    image, encoded = Image.fromarray(as_stored(picture, blocks)), io.BytesIO()
    image.save(encoded, NAME, quality=95, subsampling=0, **kept)
    file.write(encoded.getbuffer())
