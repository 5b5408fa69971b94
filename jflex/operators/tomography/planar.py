"""Parallel and fan beams, whose rays stay in the plane of a slice."""

import math
from collections.abc import Sequence

from jaxtyping import Array, ArrayLike

from jflex.core.inputs import as_nonnegative, as_number, is_traced
from jflex.operators.structure import Structure
from jflex.operators.tomography.beam import FAULTS, Beam
from jflex.operators.tomography.rays import Fan, Geometry, Parallel

FAULTS_OF_A_FAN = (*FAULTS, "if a distance or spacing is not in the image's pixels, correct it")


class ParallelBeam(Beam):
    """The sinogram of an image, from exact ray lengths through unit pixels. It stores no matrix.

    The lengths are those of Siddon (1985).
    With x to the right and y up from the rotation axis, a point lands on detector
    `center + (x cos θ + y sin θ) / spacing`. The output has shape (angles, detectors), or
    (slices, angles, detectors). Gradients reach `angles`, `center` and `origin` too.

    Args:
        shape: The image's (height, width), or a volume's (slices, height, width).
        angles: The angles θ, in radians, in any order.
        detectors: How many rays each angle has. The default covers the image's diagonal.
        spacing: The distance between rays, in pixels. It is static.
        center: The detector that the rotation axis falls on. The default is the middle,
            (detectors − 1) / 2.
        origin: The (row, column) of the rotation axis. The default is the middle of the image.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        center: ArrayLike | None = None,
        origin: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        self._set_image(shape, angles, spacing, origin)
        self._set_detector(detectors, center, lambda: 2 * self._radius())
        self._warn_if_blind()

    def _plane(self) -> Geometry:
        return Parallel(*self._layout())


class FanBeam(Beam):
    """The sinogram from a point source and a flat detector, as in a laboratory scanner. It stores
    no matrix, and equals ASTRA's `line_fanflat` with the same numbers.

    Lengths are in the image's pixels. With x to the right and y up from the rotation axis, the
    source is at `source_distance` · (sin θ, −cos θ), and the detector runs along (cos θ, sin θ) on
    the other side. The output has shape (angles, detectors), or (slices, angles, detectors), where
    each slice has a fan of its own and not a cone. Gradients reach `angles`, `center`, `origin` and
    both distances too.

    Args:
        shape: The image's (height, width), or a volume's (slices, height, width).
        angles: The angles θ, in radians, in any order.
        source_distance: From the source to the axis. The source must stay outside the image.
        detector_distance: From the axis to the detector.
        detectors: How many rays each angle has. The default covers the image's shadow.
        spacing: The distance between detectors, on the detector itself. It is static.
        center: The detector that the rotation axis falls on. The default is the middle,
            (detectors − 1) / 2.
        origin: The (row, column) of the rotation axis. The default is the middle of the image.
    """

    source_distance: Array
    detector_distance: Array

    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike,
        *,
        source_distance: ArrayLike,
        detector_distance: ArrayLike,
        detectors: int | None = None,
        spacing: float = 1.0,
        center: ArrayLike | None = None,
        origin: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        self._set_image(shape, angles, spacing, origin)
        radius = self._radius()
        if not is_traced(source_distance):
            distance = as_number("source_distance", source_distance, lambda d: d > 0, "positive")
            if distance <= radius:
                raise ValueError(
                    f"source_distance={distance:g} puts the source inside the image, whose corners "
                    f"are {radius:.4g} pixels from the axis. Give it in pixels and not in mm, or "
                    "make shape smaller."
                )
        source = as_number("source_distance", source_distance, lambda d: d > radius, "outside")
        self.source_distance = source
        self.detector_distance = as_nonnegative("detector_distance", detector_distance)
        self._set_detector(detectors, center, self._shadow)
        self._warn_if_blind(self.source_distance, self.detector_distance)

    def structure(self) -> Structure:
        return super().structure().replace(likely_faults=lambda: FAULTS_OF_A_FAN)

    def _shadow(self) -> float:
        if is_traced(self.source_distance) or is_traced(self.detector_distance):
            raise TypeError(
                "detectors has no default when a distance is traced, since it sets array sizes. "
                "Pass detectors=sinogram.shape[-1]."
            )
        source, detector = float(self.source_distance), float(self.detector_distance)
        return 2 * (source + detector) * math.tan(math.asin(self._radius() / source))

    def _plane(self) -> Geometry:
        return Fan(*self._layout(), self.source_distance, self.detector_distance)
