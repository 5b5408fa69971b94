"""What parallel-beam and fan-beam tomography share."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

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
from jflex._numerics import adjoint_of, at_precision, on_parts, varying
from jflex.operators.base import ComplexLinear
from jflex.operators.linear_pair import Family, apply_family
from jflex.operators.probing import impulse_spectrum
from jflex.operators.rays import Geometry


class Beam(ComplexLinear):
    """Exact ray lengths through unit pixels, for an image or for each slice of a volume."""

    angles: Array
    center: Array
    spacing: float = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    origin: Array | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"origin": None} | state)

    def __call__(self, x: ArrayLike) -> Array:
        return self._along_rays(False, self._input(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self._along_rays(True, self._output(y))

    def gram_spectrum(self) -> Array:
        geometry = self._geometry()
        geometry = at_precision(geometry, jnp.asarray(self.angles).dtype)
        spectrum = impulse_spectrum(
            lambda x: _product(True, geometry, _product(False, geometry, x)),
            geometry.shape,
            geometry.angles.dtype,
        )
        return spectrum.reshape((1,) * (len(self.in_shape) - 2) + spectrum.shape)

    def check_data(self, b: np.ndarray) -> None:
        if not np.iscomplexobj(b) and _look_transmitted(b.reshape(-1, b.shape[-1])):
            warn(
                "b is highest at both ends of the detector, as the counts of a transmitted beam "
                f"are, but {type(self).__name__} wants line integrals. Pass -np.log(b / flat), "
                "where flat is what the detector reads with nothing in the beam."
            )

    def unmeasured(self, b: np.ndarray) -> np.ndarray:
        seen: Any = (abs(b) > 0).any(axis=-1, keepdims=True)  # what one view sees, all do
        return ~seen & seen.any(axis=-2, keepdims=True)

    def likely_faults(self) -> tuple[str, ...]:
        return (
            "if the rotation axis falls on another detector, correct center",
            "if the object is wider than the image or the detector, pass a larger shape",
            "if the angles run the other way or are not in radians, correct angles",
            "if b is the intensity that came through, pass -np.log(b / flat)",
        )

    @abc.abstractmethod
    def _geometry(self) -> Geometry:
        """Where the rays of one slice run."""

    @eqx.filter_jit
    def _along_rays(self, back: bool, x: Array) -> Array:
        geometry = at_precision(self._geometry(), x.dtype)
        return on_parts(functools.partial(_product, back, geometry), x)

    def _set_image(self, shape: Any, angles: Any, spacing: Any, origin: Any) -> None:
        self.in_shape = as_shape("shape", shape)
        if len(self.in_shape) not in (2, 3):
            raise ValueError(
                "shape must be (height, width) or (slices, height, width), but is "
                f"{self.in_shape}. For a batch of volumes, use jax.vmap."
            )
        self.angles = _as_angles(angles)
        if is_traced(spacing):
            raise TypeError("spacing sets array sizes, so it cannot be traced. Pass a float.")
        self.spacing = float(as_positive("spacing", spacing))
        if origin is not None:
            origin = as_numbers("origin", origin, lambda v: v == v, "a position in pixels")
            if origin.shape != (2,):
                raise ValueError(
                    f"origin has shape {origin.shape}. Give the axis as (row, column)."
                )
        self.origin = origin

    def _set_detector(self, detectors: Any, center: Any, shadow: Callable[[], float]) -> None:
        """`shadow` gives the width that the default detector must cover."""
        if detectors is None:
            detectors = math.ceil(shadow() / self.spacing)
            detectors += (detectors - self.in_shape[-1]) % 2  # at θ = 0, rays meet pixel centres
        self.out_shape = (*self.in_shape[:-2], len(self.angles), as_count("detectors", detectors))
        center = (self.out_shape[-1] - 1) / 2 if center is None else center
        self.center = as_number("center", center, lambda c: c == c, "a detector position")

    def _radius(self) -> float:
        """How far the image reaches from the axis. A traced origin counts as the middle."""
        size = np.array(self.in_shape[-2:])
        middle = self.origin is None or is_traced(self.origin)
        return math.hypot(*(size / 2 + (0 if middle else np.abs(self.origin - (size - 1) / 2))))

    def _layout(self) -> dict[str, Any]:
        """The fields that every `Geometry` has."""
        return {
            "angles": self.angles,
            "center": self.center,
            "origin": self.origin,
            "shape": self.in_shape[-2:],
            "detectors": self.out_shape[-1],
            "spacing": self.spacing,
        }


def _product(back: bool, geometry: Geometry, x: Array) -> Array:
    families = (_backproject, _project, _transposed) if back else (_project, _backproject, _project)
    return apply_family(*families, *varying((geometry, x)))


def _by_slices(fn: Family) -> Family:
    """Slices go last, so that they share the work on each ray and lie together in memory."""

    def mapped(geometry: Geometry, x: Array) -> Array:
        if x.ndim == 2:
            return fn(geometry, x[..., None])[..., 0]
        return jnp.moveaxis(fn(geometry, jnp.moveaxis(x, 0, -1)), -1, 0)

    return mapped


_project = _by_slices(lambda geometry, x: geometry.project(x))
_backproject = _by_slices(lambda geometry, y: geometry.backproject(y))


def _transposed(geometry: Geometry, y: Array) -> Array:
    """`_backproject` as JAX derives it, which is slow but has a derivative in the geometry."""
    return adjoint_of(functools.partial(_project, geometry), (*y.shape[:-2], *geometry.shape), y)


def _look_transmitted(views: np.ndarray) -> bool:
    """Whether the ends of the detector read a steady level, and the middle lies well below it.

    Rays at the ends pass the object by, so there line integrals are least and intensities highest.
    """
    counts = np.count_nonzero(views, axis=0)  # data that are ignored arrive as zeros
    if counts[[0, -1]].min() < 8:  # too few to show that they are steady
        return False
    profile = views.sum(axis=0)[counts > 0] / counts[counts > 0]
    level, unsteady = profile[[0, -1]].min(), max(end[end != 0].std() for end in views.T[[0, -1]])
    return bool(level > max(profile.mean(), profile.min() + 3 * unsteady, 0))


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
