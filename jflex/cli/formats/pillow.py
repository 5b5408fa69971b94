"""JPEG, WebP and a phone's HEIC, by Pillow."""

import contextlib
import dataclasses
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pillow_heif
from PIL import Image

from jflex.cli.formats import photograph
from jflex.cli.formats.photograph import DPI, EXIF, PROFILE, XMP
from jflex.cli.picture import Picture, Refusal, Storage, decoding

pillow_heif.register_heif_opener()

_COMMENT, _IPTC, _CODES = "comment", "IPTC", "colour codes"
_COMPANIONS = re.compile(rb"hdrgm|HDRGainMap|Container:Directory|MicroVideo|HasExtendedXMP")


@dataclasses.dataclass(frozen=True, eq=False)
class Format:
    NAME: str
    SUFFIXES: tuple[str, ...]
    MAGIC: bytes
    HOLDS: tuple[str, ...]
    plugin: str
    colours: tuple[int, ...]
    quality: dict[str, Any]

    @contextlib.contextmanager
    def opened(self, path: Path) -> Iterator[Picture]:
        with decoding(self.NAME):
            image: Any = Image.open(path, formats=[self.plugin])
        with image:
            yield self._picture(image)

    def storage(self, picture: Picture) -> Storage:
        photograph.require_fit(picture, self.NAME, self.colours, ["uint8"])
        return Storage(picture.dtype)

    def write(
        self, file: BinaryIO, name: str, picture: Picture, blocks: Iterator[np.ndarray]
    ) -> None:
        image, kept = Image.fromarray(photograph.as_stored(picture, blocks)), picture.metadata
        image.info = {"nclx_profile": kept[_CODES]} if kept.get(_CODES) else {}
        options = self.quality | photograph.keywords_for(picture, self.HOLDS)
        if self is JPEG:
            options |= {"comment": kept.get(_COMMENT), "extra": kept.get(_IPTC, b"")}
        # Given a real file, Pillow writes to its descriptor, and may not notice a full disk.
        image.save(encoded := io.BytesIO(), self.plugin, **options)
        file.write(encoded.getbuffer())

    def _picture(self, image: Any) -> Picture:
        info, frames = image.info, getattr(image, "n_frames", 1)
        if image.mode not in ("L", "LA", "RGB", "RGBA"):
            raise Refusal(f"holds colours of the kind {image.mode}, so save it as RGB.")
        if self is WEBP and frames > 1:
            raise Refusal("is an animation, so save its frames as one TIFF.")
        segments = [data for marker, data in getattr(image, "applist", ()) if marker == "APP13"]
        iptc = b"".join(b"\xff\xed" + (len(data) + 2).to_bytes(2) + data for data in segments)
        metadata = photograph.metadata_of(image) | {_COMMENT: info.get("comment"), _IPTC: iptc}
        metadata[_CODES], dropped = info.get("nclx_profile"), []
        if _COMPANIONS.search(metadata.get(XMP, b"")):  # it would point at what is no longer there
            dropped.append(XMP)
            del metadata[XMP]
        if dropped or frames > 1 or info.get("aux") or info.get("depth_images"):
            dropped.append("any gain map, depth map, film or further picture")
        if info.get("bit_depth", 8) > 8:
            dropped.append(f"{info['bit_depth'] - 8} of its {info['bit_depth']} bits")
        # A camera names a curve here as a matter of course, so it is no surer than a JPEG's.
        codes = info.get("nclx_profile") or {"transfer_characteristics": 13}
        coded = photograph.curve_of_code(codes["transfer_characteristics"])
        decode = decoding(self.NAME)(lambda: np.asarray(image))
        return photograph.upright(
            *(image.size, decode, len(image.mode), "u1"),
            srgb=photograph.curve_of(metadata.get(PROFILE), None if coded else False),
            metadata=metadata,
            dropped=tuple(dropped),
        )


JPEG = Format(
    *("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff"),
    *((EXIF, PROFILE, XMP, DPI, _COMMENT, _IPTC), "JPEG", (1, 3)),
    {"quality": 95, "subsampling": 0},
)
WEBP = Format(
    *("WebP", (".webp",), rb"RIFF....WEBP", (EXIF, PROFILE, XMP), "WEBP", (1, 2, 3, 4)),
    {"lossless": True, "exact": True},
)
HEIC = Format(
    *("HEIC", (".heic", ".heif", ".hif"), rb"....ftyp(hei[cxms]|mif1)"),
    *((EXIF, PROFILE, XMP, _CODES), "HEIF", (1, 3, 4)),
    {"quality": 90},
)
