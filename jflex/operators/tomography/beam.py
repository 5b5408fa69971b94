"""What the beams of tomography share."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core import inputs
from jflex.core.inputs import Shape, as_count, as_number, as_numbers, as_shape, is_traced, warn
from jflex.core.mesh import varying
from jflex.core.numerics import adjoint_of, at_precision, on_parts
from jflex.operators.base import ComplexLinear
from jflex.operators.linear_pair import Family, apply_family
from jflex.operators.probing import impulse_spectrum
from jflex.operators.structure import Structure
from jflex.operators.tomography.checks import blank_views, look_like_degrees, warn_of_counts
from jflex.operators.tomography.rays import Geometry

FAULTS = (
    "if the rotation axis falls on another detector, correct center",
    "if the object is wider than the image or the detector, pass a larger shape",
    "if the angles run the other way or are not in radians, correct angles",
    "if b is the intensity that came through, pass -np.log(b / flat)",
)


class AlongRays(ComplexLinear):
    """Line integrals, and their backprojection."""

    def __call__(self, x: ArrayLike) -> Array:
        return self._along_rays(False, self._input(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self._along_rays(True, self._output(y))

    @abc.abstractmethod
    def _geometry(self) -> tuple[PyTree, Family, Family]:
        """Where the rays run; and the projection and backprojection, as functions of that."""

    @eqx.filter_jit
    def _along_rays(self, back: bool, x: Array) -> Array:
        geometry, there, home = self._geometry()
        own = there, home, self.in_shape, at_precision(geometry, x.dtype)
        return on_parts(functools.partial(_product, *own, back), x)


class Beam(AlongRays):
    """Exact ray lengths through unit pixels, for an image or for each slice of a volume."""

    angles: Array
    center: Array
    spacing: float = eqx.field(static=True)
    origin: Array | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"origin": None} | state)

    def structure(self) -> Structure:
        def spectrum() -> Array:
            plane = spectrum_of(at_precision(self._plane(), jnp.asarray(self.angles).dtype))
            return plane[None] if len(self.in_shape) == 3 else plane

        return Structure(
            gram_spectrum=spectrum,
            check_data=lambda b: warn_of_counts(b, type(self).__name__),
            unmeasured=lambda b: blank_views(b, -2, -1),
            likely_faults=lambda: FAULTS,
            sums_along_rays=True,
        )

    @abc.abstractmethod
    def _plane(self) -> Geometry:
        """Where the rays of one slice run."""

    def _geometry(self) -> tuple[PyTree, Family, Family]:
        return self._plane(), _project, _backproject

    def _set_image(self, shape: Any, angles: Any, spacing: Any, origin: Any) -> None:
        self.in_shape = as_shape("shape", shape)
        if len(self.in_shape) not in (2, 3):
            raise ValueError(
                "shape must be (height, width) or (slices, height, width), but is "
                f"{self.in_shape}. For a batch of volumes, use jax.vmap."
            )
        self.angles = as_angles(angles)
        if doubt := in_degrees(self.angles):
            warn(doubt)
        if is_traced(spacing):
            raise TypeError("spacing sets array sizes, so it cannot be traced. Pass a float.")
        self.spacing = float(inputs.as_positive("spacing", spacing))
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

    def _warn_if_blind(self, source: Any = np.inf, detector: Any = 0.0) -> None:
        """Warn if the image's shadow misses the detector at every angle."""
        if not inputs.is_readable((self.angles, self.center, self.origin, source, detector)):
            return
        size = np.array(self.in_shape[-2:])
        row, column = (size - 1) / 2 if self.origin is None else np.asarray(self.origin)
        corners = np.array(list(np.ndindex(2, 2))) * size - 0.5
        x, y = corners[:, 1:] - column, row - corners[:, :1]
        cos, sin = np.cos(self.angles)[None], np.sin(self.angles)[None]
        enlarged = (1 + detector / source) / (1 + (y * cos - x * sin) / source)
        shadow = np.asarray(self.center + enlarged * (x * cos + y * sin) / self.spacing)
        if np.all(np.ceil(shadow.min(0).clip(0)) > shadow.max(0).clip(max=self.out_shape[-1] - 1)):
            warn(
                f"No ray meets the image: its shadow spans detectors {shadow.min():.0f} to "
                f"{shadow.max():.0f}, of {self.out_shape[-1]}. Check that center counts detectors, "
                "and that origin and spacing are in the image's pixels."
            )

    def _radius(self) -> float:
        """How far the image reaches from the axis. A traced origin counts as the middle."""
        size = np.array(self.in_shape[-2:])
        middle = self.origin is None or is_traced(self.origin)
        return math.hypot(*(size / 2 + (0 if middle else np.abs(self.origin - (size - 1) / 2))))

    def _layout(self) -> tuple[Array, Array, Array | None, Shape, int, float]:
        """The fields that every `Geometry` has."""
        sizes = self.in_shape[-2:], self.out_shape[-1], self.spacing
        return self.angles, self.center, self.origin, *sizes


def spectrum_of(geometry: Geometry) -> Array:
    """`gram_spectrum` for one slice."""
    each = functools.partial(_product, _project, _backproject, geometry.shape, geometry)
    dtype = geometry.angles.dtype
    return impulse_spectrum(lambda x: each(True, each(False, x)), geometry.shape, dtype)


def _product(there: Family, home: Family, shape: Shape, rays: Any, back: bool, x: Array) -> Array:
    def transposed(rays: Any, y: Array) -> Array:  # slow, but with a derivative in the geometry
        return adjoint_of(functools.partial(there, rays), shape, y)

    families = (home, there, transposed) if back else (there, home, there)
    return apply_family(*families, *varying((rays, x)))


def _by_slices(fn: Family) -> Family:
    """Slices go last, so that they share the work on each ray and lie together in memory."""

    def mapped(geometry: Geometry, x: Array) -> Array:
        if x.ndim == 2:
            return fn(geometry, x[..., None])[..., 0]
        return jnp.moveaxis(fn(geometry, jnp.moveaxis(x, 0, -1)), -1, 0)

    return mapped


_project = _by_slices(lambda geometry, x: geometry.project(x))
_backproject = _by_slices(lambda geometry, y: geometry.backproject(y))


def as_angles(angles: ArrayLike) -> Array:
    angles = as_numbers("angles", angles, lambda a: a == a, "in radians")
    if angles.size == 0 or angles.size != max(angles.shape, default=1):
        raise ValueError(f"angles has shape {angles.shape}. Give a list of one or more angles.")
    return angles.ravel()


def in_degrees(angles: Array) -> str:
    """What to tell a caller whose angles look like degrees; or else nothing."""
    if is_traced(angles) or not look_like_degrees(np.asarray(angles)):
        return ""
    return (
        f"angles reaches {np.abs(angles).max():g}, which looks like degrees, but radians are "
        "wanted. Pass np.deg2rad(angles); or, if they are radians, angles % (2 * np.pi)."
    )
