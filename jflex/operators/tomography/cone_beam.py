"""Cone-beam tomography."""

import math
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import as_count, as_numbers, as_shape, is_readable, is_traced, warn
from jflex.core.numerics import at_precision, like
from jflex.operators.linear_pair import Family
from jflex.operators.structure import Structure
from jflex.operators.tomography import cone_ring
from jflex.operators.tomography.beam import AlongRays, as_angles, in_degrees, spectrum_of
from jflex.operators.tomography.checks import blank_views, warn_of_counts, warn_of_swapped_axes
from jflex.operators.tomography.cone_rays import Cone
from jflex.operators.tomography.planar import FAULTS_OF_A_FAN, FanBeam
from jflex.operators.tomography.rays import Fan

_FAULTS = (
    *FAULTS_OF_A_FAN,
    "if the object runs past the first or last slice, give shape more slices",
    "if b is not (angles, rows, columns), with rows across the axis, transpose it",
)


class ConeBeam(AlongRays):
    """The views of a volume from a point source and a flat, upright detector, on a circle or a
    helix. It stores no matrix.

    Lengths are in voxels. Seen from above it is `FanBeam`, and the plane of the source is exactly
    that. Between slices the volume is interpolated linearly, and outside it is zero. The output has
    shape (angles, rows, columns), and rows run in the same direction as slices. Gradients reach
    `angles`, `center`, `origin`, `heights` and both distances too.

    Args:
        shape: The volume's (slices, height, width). The slices lie across the rotation axis.
        angles: The angles θ, in radians, in any order.
        source_distance: From the source to the axis. The source must stay outside the volume.
        detector_distance: From the axis to the detector.
        detectors: The detector's (rows, columns). The default covers the volume's shadow.
        spacing: The size of its pixels, on the detector itself: one number, or (between rows,
            between columns). It is static.
        center: The (row, column) that is hit by the ray which meets the axis at a right angle. The
            default is the middle, (detectors − 1) / 2.
        origin: The (row, column) of the rotation axis in a slice. The default is the middle.
        heights: How far source and detector are from the middle of the volume, toward its later
            slices: one number, or one for each angle, as in a helix. The default is zero.
    """

    angles: Array
    source_distance: Array
    detector_distance: Array
    center: Array
    origin: Array | None
    heights: Array | None
    spacing: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike,
        *,
        source_distance: ArrayLike,
        detector_distance: ArrayLike,
        detectors: Sequence[int] | None = None,
        spacing: float | Sequence[float] = 1.0,
        center: ArrayLike | Sequence[Any] | None = None,
        origin: ArrayLike | Sequence[Any] | None = None,
        heights: ArrayLike | None = None,
    ) -> None:
        self.in_shape = as_shape("shape", shape)
        if len(self.in_shape) != 3:
            raise ValueError(
                f"shape must be (slices, height, width), but is {self.in_shape}. For one slice, "
                "use FanBeam; for a batch of volumes, use jax.vmap."
            )
        self.angles, self.spacing = as_angles(angles), _as_spacing(spacing)
        self.heights = None if heights is None else _as_heights(heights, len(self.angles))
        if (doubt := in_degrees(self.angles)) and not self._may_be_a_long_helix():
            raise ValueError(doubt)

        rows, columns = (None, None) if detectors is None else _as_pair("detectors", detectors)
        if detectors is None and not is_readable((source_distance, detector_distance)):
            raise TypeError(
                "detectors has no default when a distance is traced, since it sets array sizes. "
                "Pass detectors=projections.shape[1:]."
            )
        if center is not None:
            center = as_numbers("center", center, lambda c: c == c, "a detector position")
            _as_pair("center", center)
        plane = FanBeam(
            self.in_shape,
            self.angles % (2 * np.pi),
            source_distance=source_distance,
            detector_distance=detector_distance,
            detectors=columns,
            spacing=self.spacing[1],
            center=None if center is None else cast(Array, center)[1],
            origin=origin,
        )
        self.source_distance, self.origin = plane.source_distance, plane.origin
        self.detector_distance = plane.detector_distance
        radius = plane._radius()
        rows = self._rows_of_shadow(radius) if rows is None else as_count("detectors", rows)
        self.out_shape = len(self.angles), rows, plane.out_shape[-1]
        middle = np.subtract(self.out_shape[1:], 1) / 2
        self.center = cast(Array, middle if center is None else center)
        if is_readable((plane, self.center, self.heights)):
            self._warn_if_blind(radius)

    def structure(self) -> Structure:
        return Structure(
            gram_spectrum=self._gram_spectrum,
            check_data=self._check_data,
            # The first and last views of a helix may miss the object.
            unmeasured=lambda b: None if self._is_helical() else blank_views(b, 0, 1, 2),
            likely_faults=lambda: _FAULTS,
            sums_along_rays=True,
        )

    def _gram_spectrum(self) -> Array:
        cone = at_precision(self._cone(), jnp.asarray(self.angles).dtype)
        pitch = cone.spacing * cone.fan.source / (cone.fan.source + cone.fan.detector)
        # The fan's, times the rays that cross a slice at the axis, on average over the views.
        edges = like(np.array([[0, cone.rows]]), pitch) - 0.5 - cone.center
        ends = cone.heights[:, None] + pitch * edges
        seen = jnp.diff(jnp.clip(ends, -0.5, cone.slices - 0.5)).mean()
        return spectrum_of(cone.fan)[None] * jnp.maximum(seen, 1) / (cone.slices * pitch)

    def _check_data(self, b: np.ndarray) -> None:
        warn_of_counts(b, "ConeBeam")
        if not self._is_helical():
            warn_of_swapped_axes(b)

    def _warn_if_blind(self, radius: float) -> None:
        """Warn if every ray passes above or below the volume."""
        source, detector = float(self.source_distance), float(self.detector_distance)
        ends = (np.array([0, self.out_shape[1] - 1]) - float(self.center[0])) * self.spacing[0]
        climbs = np.outer(ends, [source - radius, source + radius]) / (source + detector)
        heights = np.asarray(0 if self.heights is None else self.heights)
        half = self.in_shape[0] / 2
        if np.all((heights + climbs.min() > half + 0.5) | (heights + climbs.max() < -half - 0.5)):
            cure = "center[0] is the detector's row that is level with the source."
            if np.abs(heights).min() > half:
                cure = (
                    "heights are in voxels from the volume's middle. If they are positions of the "
                    "table, pass heights - heights.mean()."
                )
            warn(f"Every ray passes above or below the volume. {cure}")

    def _geometry(self) -> tuple[Cone, Family, Family]:
        return self._cone(), cone_ring.project, cone_ring.backproject

    def _cone(self) -> Cone:
        (slices, *shape), (_, rows, columns) = self.in_shape, self.out_shape
        layout = self.angles, self.center[1], self.origin, tuple(shape), columns, self.spacing[1]
        fan = Fan(*layout, self.source_distance, self.detector_distance)
        heights = jnp.zeros_like(self.angles) if self.heights is None else self.heights
        return Cone(fan, heights + (slices - 1) / 2, self.center[0], slices, rows, self.spacing[0])

    def _rows_of_shadow(self, radius: float) -> int:
        source, detector = float(self.source_distance), float(self.detector_distance)
        slices = self.in_shape[0]
        rows = math.ceil(slices * (source + detector) / (source - radius) / self.spacing[0])
        return rows + (rows - slices) % 2  # so that the middle row and the middle slice are level

    def _is_helical(self) -> bool:
        return self.heights is not None and (is_traced(self.heights) or np.ptp(self.heights) > 0)

    def _may_be_a_long_helix(self) -> bool:
        """A helix in degrees would span half a turn or more, in steps of at least 0.1°."""
        span = np.ptp(self.angles)
        return self._is_helical() and bool(span < max(170, 0.09 * len(self.angles)))


def _as_pair(name: str, value: Any) -> Any:
    if np.shape(value) != (2,):
        raise ValueError(
            f"{name} has shape {np.shape(value)}. Give two numbers: for rows, and then for columns."
        )
    return value


def _as_spacing(spacing: Any) -> tuple[float, ...]:
    spacing = as_numbers("spacing", spacing, lambda s: s > 0, "positive")
    if is_traced(spacing):
        raise TypeError("spacing sets array sizes, so it cannot be traced. Pass a float.")
    return tuple(map(float, [spacing] * 2 if spacing.ndim == 0 else _as_pair("spacing", spacing)))


def _as_heights(heights: Any, views: int) -> Array:
    heights = as_numbers("heights", heights, lambda h: h == h, "in voxels").squeeze()
    if heights.shape not in ((), (views,)):
        raise ValueError(
            f"heights has shape {heights.shape}, but there are {views} angles. Give one height for "
            "each angle, or one for all."
        )
    return heights.reshape(-1).repeat(views // heights.size)
