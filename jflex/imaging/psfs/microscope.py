"""The PSF of a widefield microscope, from Born and Wolf's scalar theory of diffraction.

It is worked out in their optical units. A distance r from the axis is v = 2π NA r / λ, and a depth
z from the focus is the phase a = π NA² z / (n λ) that it puts on the rim of the pupil.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import special

from jflex.core.findings import Finding
from jflex.core.inputs import Shape, as_count, as_numbers, as_positive, is_traced, numpy_for

_INDICES = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
_LARGEST_IN_WATER = 1.2  # few objectives with a larger aperture use anything but oil
# How far the box reaches: 98% of the light in a plane, and in a volume the haze of 16 focal depths.
_REACHES = {2: (30, 30), 3: (100, 120, 120)}
_USUAL_STEPS = 0.05, 100  # of a pixel in v: far finer, and far coarser, than a microscope samples
_STEP_IF_TRACED = 8  # the grids are fine enough for voxels of this size: 5 times Nyquist's


def microscope_psf(
    spacing: ArrayLike | Sequence[float],
    *,
    wavelength: ArrayLike,
    aperture: ArrayLike,
    immersion: ArrayLike | str | None = None,
    shape: Sequence[int] | None = None,
) -> Array:
    """A widefield microscope's PSF from theory, for a picture or for a stack.

    It sums to 1, and has its focus on index `size // 2`. The lens is taken to be perfect, and the
    specimen to have the immersion's index. Deep in a specimen that does not, a bead gives a better
    PSF. Once `shape` is given, all the numbers can be traced, and so fitted to data.

    Args:
        spacing: The voxel's size in the specimen: (z, y, x) for a stack, or (y, x) for a picture.
            One number is a picture's, unless `shape` has three axes.
        wavelength: That of the emitted light in vacuum, in the same unit as `spacing`.
        aperture: The objective's numerical aperture.
        immersion: The refractive index of its medium, or "air", "water", "silicone", "glycerol" or
            "oil". None is air for an aperture below 1, water up to 1.2, and oil above that. It
            matters only for a stack.
        shape: The PSF's size. None gives room for nearly all the light. No side need be over twice
            the image's, and a smaller one is faster.
    """
    sizes = as_numbers("spacing", spacing, lambda size: size > 0, "positive")
    sides = None if shape is None else tuple(as_count("shape", n) for n in np.atleast_1d(shape))
    ndim = len(sides) if sides else sizes.size if sizes.ndim else 2
    if ndim not in (2, 3) or sizes.shape not in ((), (ndim,)):
        raise ValueError(
            f"spacing={spacing} and shape={shape} describe neither a picture nor a stack. Give "
            "spacing as (y, x) or (z, y, x), and shape, if at all, with as many entries."
        )
    wavelength, aperture = as_positive("wavelength", wavelength), as_positive("aperture", aperture)
    index = _index_of(immersion, aperture)
    xp = numpy_for(sizes, wavelength, aperture, index)
    across, along = 2 * np.pi * aperture / wavelength, np.pi * aperture**2 / (index * wavelength)
    steps = sizes * xp.stack([along, across, across])[-ndim:]

    if is_traced(steps):
        if sides is None:
            raise TypeError("shape is None, but traced numbers cannot set a size. Give shape.")
        return _intensity(steps, sides, np.full(ndim, _STEP_IF_TRACED))
    if not all(_USUAL_STEPS[0] < step < _USUAL_STEPS[1] for step in steps[-2:]):
        fault = (
            f"A voxel of {sizes.max():g} is out of proportion to a wavelength of {wavelength:g}."
        )
        cure = "Give spacing and wavelength in one unit, and the pixel's size in the specimen."
        raise ValueError(Finding.of("odd-pixel", fault, cure))
    sides = sides or tuple(2 * math.ceil(n) + 1 for n in np.divide(_REACHES[ndim], steps))
    return _intensity(steps, sides, np.asarray(steps)).astype(np.float32)


def _index_of(immersion: Any, aperture: Array) -> Array:
    if immersion is None:
        xp = numpy_for(aperture)
        wet = xp.where(aperture <= _LARGEST_IN_WATER, _INDICES["water"], _INDICES["oil"])
        immersion = xp.where(aperture < 1, _INDICES["air"], wet)
    if isinstance(immersion, str):
        if immersion.lower() not in _INDICES:
            raise ValueError(
                f"immersion={immersion!r} is no medium that we know. Give its refractive index, or "
                f"one of {', '.join(_INDICES)}."
            )
        immersion = _INDICES[immersion.lower()]
    index = as_positive("immersion", immersion)
    if not is_traced(index + aperture) and aperture >= index:
        fault = f"An aperture of {aperture:g} must be below the index of its immersion, {index:g}."
        cure = "On an objective's barrel, 100x/1.45 Oil means aperture=1.45, immersion='oil'."
        raise ValueError(Finding.of("aperture-too-large", fault, cure))
    return index


def _intensity(steps: Array, shape: Shape, largest: np.ndarray) -> Array:
    """The PSF for voxels of these `steps` in optical units, which are at most `largest`."""
    xp, (depth, *plane) = numpy_for(steps), (1, *shape)[-3:]

    def places(side: int, finer: int) -> np.ndarray:
        return ((np.arange(side * finer) + 0.5) / finer - 0.5 - side // 2).astype(steps.dtype)

    # A pixel gathers light over its area, so it is averaged over points less than 1 apart in v.
    finer = math.ceil(largest[-2:].max()) + 1
    down, across = (step * places(n, finer) for step, n in zip(steps[-2:], plane, strict=True))
    radii = xp.sqrt(down[:, None] ** 2 + across[None] ** 2 + 1e-12)
    reach = math.hypot(*(largest[-2:] * (np.array(plane) // 2 + 1)))
    table = np.arange(0, reach + 1, 0.125, dtype=steps.dtype)
    nodes = math.ceil(reach / 2 + largest[0] * depth / 2) + 16
    profiles = _profiles(steps[0] * places(depth, 1), table, nodes)

    slices = (xp.interp(radii, table, profile) for profile in profiles)
    psf = xp.stack([one.reshape(plane[0], finer, plane[1], finer).sum((1, 3)) for one in slices])
    return (psf / psf.sum()).reshape(shape)


def _profiles(phases: Array, radii: np.ndarray, nodes: int) -> Array:
    """The intensity at each depth and radius: |∫ J₀(vρ) exp(−iaρ²) ρ dρ|² over the pupil."""
    points, weights = (a.astype(phases.dtype) for a in special.roots_legendre(nodes))
    rho, xp = (points + 1) / 2, numpy_for(phases)
    rings = (weights * rho)[:, None] * special.j0(np.outer(rho, radii))
    real, imaginary = (wave(xp.outer(phases, rho**2)) @ rings for wave in (xp.cos, xp.sin))
    return real**2 + imaginary**2
