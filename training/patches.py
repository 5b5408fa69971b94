"""Noisy patches to train on, from a folder of pictures."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps
from skimage import color, data, transform

SAMPLES = ("brick", "grass", "gravel", "chelsea", "coffee", "rocket")  # CC0 or public domain
SHRINKS = (1, 1.5, 2.2)  # a photograph is smooth at full size, and busier when shrunk
NOISE = (0.1, 1.4)  # the least and the most in the brightness, over the picture's contrast


class Batch(NamedTuple):
    clean: np.ndarray
    noisy: np.ndarray
    noise: np.ndarray  # its deviation in the brightness
    contrast: np.ndarray  # of the whole picture, as a solve might estimate it


def read_pictures(folder: Path, samples: bool) -> list[np.ndarray]:
    """Every picture in the folder and below it, as RGB."""
    files = sorted(
        f for f in folder.rglob("*") if f.suffix.lower() in Image.registered_extensions()
    )
    if not files:
        raise ValueError(f"{folder} holds no pictures. Name a folder of PNG, JPEG or TIFF files.")
    pictures = [_read(file) for file in files]
    pictures += [getattr(data, name)() for name in SAMPLES if samples]
    return [(color.gray2rgb(p) if p.ndim == 2 else p).astype("f4") for p in pictures]


def _read(file: Path) -> np.ndarray:
    with Image.open(file) as image:
        deep = image.mode[0] in "IF"  # grey of more than 8 bits, which converting would clip
        return np.asarray(image if deep else ImageOps.exif_transpose(image).convert("RGB"))


class Patches:
    """Draws patches of this side from pictures at several sizes, the busy ones more often."""

    def __init__(self, pictures: list[np.ndarray], side: int) -> None:
        shrunk = (
            transform.rescale(p, 1 / by, order=3, anti_aliasing=by > 2, channel_axis=-1)
            for p in pictures
            for by in SHRINKS
        )
        self.side, self.pictures = side, []
        for picture in shrunk:
            picture = picture - picture.mean((0, 1))
            if min(picture.shape[:2]) >= side and (contrast := np.abs(picture).mean()) > 0:
                self.pictures.append(picture / contrast)
        if not self.pictures:
            raise ValueError(f"No picture has detail and is {side} pixels wide. Lower --patch.")

    def draw(self, rng: np.random.Generator, count: int, colour: bool) -> Batch:
        clean = np.stack([self._busy_patch(rng) for _ in range(count)])
        spread = (np.arange(count) + rng.random(count)) / count
        noise = (NOISE[0] ** 0.5 + spread * (NOISE[1] ** 0.5 - NOISE[0] ** 0.5)) ** 2
        if colour:
            deviation = 3**0.5 * noise[:, None, None, None]
        else:
            clean, deviation = clean.mean(axis=-1), noise[:, None, None]
        noisy = clean + deviation * rng.standard_normal(clean.shape)
        contrast = np.hypot(1, 0.8 * noise) * rng.lognormal(0, 0.15, count)
        return Batch(*(a.astype("f4") for a in (clean, noisy, noise, contrast)))

    def _busy_patch(self, rng: np.random.Generator) -> np.ndarray:
        patches = [self._patch(rng) for _ in range(4)]
        odds = np.array([patch.mean(axis=-1).std() + 0.02 for patch in patches])
        return patches[rng.choice(len(patches), p=odds / odds.sum())]

    def _patch(self, rng: np.random.Generator) -> np.ndarray:
        picture = self.pictures[rng.integers(len(self.pictures))]
        row, column = (rng.integers(n - self.side + 1) for n in picture.shape[:2])
        patch = np.rot90(
            picture[row : row + self.side, column : column + self.side], rng.integers(4)
        )
        return patch[:: rng.choice([1, -1])].astype(float)
