"""Whether to take a picture in tiles, and how large."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jflex._inputs import Shape, as_count
from jflex.methods.mmgks import MMGKS
from jflex.pictures.frame import Frame
from jflex.pictures.tiling import Tiling
from jflex.priors.base import Prior
from jflex.priors.experts import FieldOfExperts
from jflex.priors.tv import TV
from jflex.rules.base import Rule
from jflex.rules.held_out import HeldOut

_PIXELS = 256**2  # in a tile, so that the arrays of its solve stay near a CPU's cache
_REACH = 16  # pixels past the PSF, beyond which a tile's edge hardly shows in x
_FEWEST_TILES = 16  # with fewer, their overlaps and pilots cost more than they save


def obstacle_to_tiles(frame: Frame, axes: Shape, boundary: Any, options: dict[str, Any]) -> str:
    """What ties the solve to the whole image as it lies, or nothing."""
    shape, lam, method = frame.image.shape, options["lam"], options.get("method")
    arrays = [frame.x0, *(frame.bounds if isinstance(frame.bounds, tuple) else [frame.bounds])]
    own = jax.tree.leaves((options["prior"], options.get("noise")), is_leaf=_is_experts)
    obstacles = {
        "a known boundary": boundary != "unknown",
        "a rule for lam other than HeldOut": isinstance(lam, Rule) and not isinstance(lam, HeldOut),
        "a method other than MMGKS": not (
            isinstance(method, MMGKS) or (method is None and _minimised(options))
        ),
        "x_true or keep_basis": options.get("x_true") is not None or options.get("keep_basis"),
        "an x0 or bounds in the scene's shape": any(np.shape(a) not in ((), shape) for a in arrays),
        "arrays in the prior or the noise model": any(
            eqx.is_array(leaf) and leaf.size > len(axes) for leaf in own
        ),
    }
    return next((name for name, holds in obstacles.items() if holds), "")


def _is_experts(node: Any) -> bool:
    return isinstance(node, FieldOfExperts)


def _minimised(options: dict[str, Any]) -> bool:
    """Whether `solve` is sure to pick MMGKS."""
    prior = options["prior"]
    needs = isinstance(prior, Prior) and prior.needs_minimiser()
    return options.get("noise") is not None or needs or type(prior) is TV


def tilings(
    tile: Any, shape: Shape, psf_sizes: dict[int, int], obstacle: str
) -> tuple[Tiling, Tiling] | None:
    """The tiles, and the smaller ones that may choose λ; or None to solve for the whole."""
    automatic = tile is None
    if tile is False or (automatic and obstacle):
        return None
    if obstacle:
        raise ValueError(f"tile={tile} cannot be used with {obstacle}. Leave one of them out.")
    overlaps = {axis: _overlap_for(size) for axis, size in psf_sizes.items()}
    usual = {axis: _usual_side(size, len(psf_sizes)) for axis, size in psf_sizes.items()}
    sides = usual
    if not automatic and tile is not True:
        sides = dict.fromkeys(overlaps, as_count("tile", tile))
        if tile < (least := max(2 * n * (shape[axis] > tile) for axis, n in overlaps.items())):
            raise ValueError(
                f"tile={tile} is too small for this psf, under which tiles overlap by "
                f"{least // 2} pixels. Pass at least tile={least}."
            )
    tiling = Tiling.of(shape, sides, overlaps)
    if math.prod(map(len, tiling.starts)) < (_FEWEST_TILES if automatic else 2):
        return None
    smaller = {axis: min(sides[axis], max(usual[axis] // 2, 4 * overlaps[axis])) for axis in sides}
    return tiling, Tiling.of(shape, smaller, overlaps)


def _overlap_for(psf_size: int) -> int:
    """How far neighbours overlap along an axis on which the PSF has this size."""
    return 2 * psf_size + _REACH


def _usual_side(psf_size: int, ndim: int) -> int:
    """The side of a tile, of which the overlap should be a small part."""
    return max(round(_PIXELS ** (1 / ndim)), 6 * _overlap_for(psf_size))
