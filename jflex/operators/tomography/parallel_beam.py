"""Parallel-beam tomography."""

from collections.abc import Sequence

from jaxtyping import ArrayLike

from jflex.operators.tomography.beam import Beam
from jflex.operators.tomography.rays import Geometry, Parallel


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

    def _geometry(self) -> Geometry:
        return Parallel(**self._layout())
