"""Deblurs a picture a frame at a time, and keeps count of what happened."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import jflex
from jflex.cli.axes import arranged
from jflex.cli.picture import Picture, Storage


class Camera(NamedTuple):
    """One that counts photons. All three are in the picture's units."""

    gain: float
    offset: float
    read_noise: float

    def counts(self, image: np.ndarray) -> np.ndarray:
        """Less the offset, and no further below zero than the read noise can take them."""
        return np.maximum(image.astype(np.float32) - self.offset, -5 * self.read_noise)


@dataclasses.dataclass
class Restoration:
    """One file's work.

    Attributes:
        psfs: (channels, slices, rows, columns), or None to estimate one for each plane.
        sample: The first part that was solved, before and after, as (Z, Y, X, S).
        sample_psf: Its PSF, with or without slices.
    """

    picture: Picture
    psfs: np.ndarray | None
    lam: float | None
    camera: Camera | None
    coded: list[bool] = dataclasses.field(default_factory=list)  # whether each part was sRGB
    lams: list[float] = dataclasses.field(default_factory=list)
    statuses: list[jflex.Status] = dataclasses.field(default_factory=list)
    found: list[tuple[int, ...]] = dataclasses.field(default_factory=list)  # the PSFs' shapes
    clipped: int = 0
    sample: tuple[np.ndarray, np.ndarray] | None = None
    sample_psf: Any = None

    @property
    def together(self) -> str:
        """The axes of one solve. Along the others each part is solved alone, with its own λ."""
        return "ZYXS" if self.psfs is not None and self.psfs.shape[1] > 1 else "YXS"

    @property
    def outer(self) -> int:
        """How many of the first axes are stepped through. The rest, a frame, is read whole."""
        return next(i for i, letter in enumerate(self.picture.axes) if letter in self.together)

    def frames(self, storage: Storage) -> Iterator[np.ndarray]:
        """The restored frames in the file's order, as the numbers to store."""
        shape, axes, outer = self.picture.shape, self.picture.axes, self.outer
        apart = [1 if a in self.together else n for a, n in zip(axes, shape, strict=True)]
        with tqdm(
            total=math.prod(apart), desc="jflex", unit="part", leave=False, disable=None
        ) as bar:
            for index in np.ndindex(shape[:outer]):
                frame = self.picture.read(index)
                result = np.empty(frame.shape, storage.dtype)
                for inner in np.ndindex(*apart[outer:]):
                    pairs = zip(inner, axes[outer:], strict=True)
                    place = tuple(slice(None) if a in self.together else i for i, a in pairs)
                    channel = (*index, *inner)[axes.index("C")] if "C" in axes else 0
                    x = self._restored(frame[place], channel, alone=bar.total == 1)
                    result[place], clipped = storage.numbers(x)
                    self.clipped += clipped
                    bar.update()
                yield result

    def _restored(self, part: np.ndarray, channel: int, *, alone: bool) -> np.ndarray:
        axes = "".join(letter for letter in self.picture.axes if letter in self.together)
        # One layout in memory gives one order of sums, and so one result, whatever the file's.
        before = np.ascontiguousarray(arranged(part, axes, "ZYXS"), part.dtype.newbyteorder("="))
        colours = before.shape[-1] - self.picture.alpha
        image, after = before[..., :colours], before.astype(np.result_type(before, np.float32))
        # What is NaN or wholly transparent was not measured, and stays as it is.
        absent = ~np.isfinite(image) | (before[..., colours:] == 0).any(axis=-1, keepdims=True)
        if not absent.all():
            x = self._solved(np.ma.array(image, mask=absent), channel, None if alone else False)
            np.copyto(after[..., :colours], x, where=~absent)
        self.sample = self.sample or (image, after[..., :colours])
        return arranged(after, "ZYXS", axes)

    def _solved(self, image: np.ndarray, channel: int, progress: bool | None) -> np.ndarray:
        srgb, camera = self.picture.srgb, self.camera
        options: dict[str, Any] = {"srgb": srgb, "lam": self.lam, "channel_axis": -1}
        if camera:
            options["noise"] = jflex.Poisson(gain=camera.gain, read_noise=camera.read_noise)
            image = camera.counts(image)
        psf = None if self.psfs is None else self.psfs[channel % len(self.psfs)]
        spacing = np.array([self.picture.spacing.get(axis, np.nan) for axis in "ZYX"])
        if "Z" in self.together and spacing.max() > spacing.min():
            options["spacing"] = spacing
        if progress is not None:
            options["progress"] = progress
        depth = slice(None) if "Z" in self.together else 0
        solution = jflex.deblur(image[depth], None if psf is None else psf[depth], **options)
        self.coded.append(bool(srgb or getattr(solution, "srgb", None)))
        self.lams.append(float(solution.lam))
        self.statuses.append(jflex.Status(int(solution.status)))
        self.found += [] if solution.psf is None else [solution.psf.shape]
        if self.sample is None:
            self.sample_psf = solution.psf if psf is None else psf
        x = np.asarray(solution.x).reshape(image.shape)
        return camera.gain * x + camera.offset if camera else x
