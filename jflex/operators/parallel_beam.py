"""Parallel-beam tomography."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import (
    Shape,
    as_count,
    as_number,
    as_numbers,
    as_positive,
    as_shape,
    is_traced,
    warn,
)
from jflex._numerics import at_precision, on_parts, varying
from jflex.operators.base import ComplexLinear
from jflex.operators.linear_pair import apply_family
from jflex.operators.probing import impulse_spectrum
from jflex.operators.rays import Geometry, backproject, project


class ParallelBeam(ComplexLinear):
    """The sinogram of an image, from exact ray lengths through unit pixels. It stores no matrix.

    With x to the right, y up and the origin mid-image, a point lands on detector
    `center + (x cos θ + y sin θ) / spacing`. The output has shape (angles, detectors).
    Gradients reach `angles` and `center` too.

    Args:
        shape: The image's (height, width). For a stack of slices, use `jax.vmap`.
        angles: The angles θ, in radians, in any order.
        detectors: How many rays each angle has. The default covers the image's diagonal.
        spacing: The distance between rays, in pixels. It is static.
        center: The detector that the rotation axis falls on. The default is the middle,
            (detectors − 1) / 2.
    """

    angles: Array
    center: Array
    spacing: float = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        center: ArrayLike | None = None,
    ) -> None:
        self.in_shape = as_shape("shape", shape)
        if len(self.in_shape) != 2:
            raise ValueError(
                f"shape must be (height, width), but is {self.in_shape}. "
                "For a stack of slices, give one slice's shape and use jax.vmap."
            )
        self.angles = _as_angles(angles)
        if is_traced(spacing):
            raise TypeError("spacing sets array sizes, so it cannot be traced. Pass a float.")
        self.spacing = float(as_positive("spacing", spacing))
        if detectors is None:
            detectors = math.ceil(math.hypot(*self.in_shape) / self.spacing)
            detectors += (detectors - self.in_shape[1]) % 2  # at θ = 0, rays meet pixel centres
        self.out_shape = (len(self.angles), as_count("detectors", detectors))
        center = (self.out_shape[1] - 1) / 2 if center is None else center
        self.center = as_number("center", center, lambda c: c == c, "a detector position")

    def __call__(self, x: ArrayLike) -> Array:
        return self._along_rays(False, self._input(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self._along_rays(True, self._output(y))

    def likely_faults(self) -> tuple[str, ...]:
        return (
            "if the rotation axis falls on another detector, correct center",
            "if the object is wider than the image or the detector, pass a larger shape",
            "if the angles run the other way or are not in radians, correct angles",
        )

    def gram_spectrum(self) -> Array:
        return impulse_spectrum(self, jnp.asarray(self.angles).dtype)

    @eqx.filter_jit
    def _along_rays(self, back: bool, x: Array) -> Array:
        geometry = Geometry(
            self.angles, self.center, self.in_shape, self.out_shape[1], self.spacing
        )
        there, transposed = (backproject, project) if back else (project, backproject)
        geometry, x = varying((at_precision(geometry, x.dtype), x))
        return on_parts(functools.partial(apply_family, there, transposed, there, geometry), x)


def _as_angles(angles: ArrayLike) -> Array:
    angles = as_numbers("angles", angles, lambda a: a == a, "in radians")
    if angles.size == 0 or angles.size != max(angles.shape, default=1):
        raise ValueError(f"angles has shape {angles.shape}. Give a list of one or more angles.")
    if not is_traced(angles) and _look_like_degrees(np.ravel(angles)):
        warn(
            f"angles reaches {np.abs(angles).max():g}, which looks like degrees, but radians are "
            "wanted. Pass np.deg2rad(angles); or, if they are radians, angles % (2 * np.pi)."
        )
    return angles.ravel()


def _look_like_degrees(angles: np.ndarray) -> bool:
    """Whether the angles run past two turns, and not as radians do.

    Radians go that far in golden-angle steps, or in steps that divide several half turns.
    """
    if np.abs(angles).max() <= 4 * np.pi + 1e-3:
        return False
    step = np.median(np.diff(np.sort(angles))) if angles.size > 1 else 0.0
    ratio = (1 + 5**0.5) / 2
    golden = np.outer([np.pi, 2 * np.pi], 1 / (ratio + np.arange(16)))  # with the "tiny" ones
    spans = np.ptp(angles) + np.array([0, step])
    whole_turns = (np.abs(np.sin(spans)) < 1e-4) & (np.abs(spans - spans.round()) > 1e-3)
    return not (np.isclose(step, golden, rtol=1e-4).any() or whole_turns.any())
