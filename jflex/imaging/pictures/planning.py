"""Whether a picture may be turned, padded or taken in tiles, and how large those are."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, as_count
from jflex.imaging.pictures.canvas import canvas_side
from jflex.imaging.pictures.frame import Frame
from jflex.imaging.pictures.tiling import Tiling
from jflex.operators.base import result_dtype
from jflex.priors.base import Prior, transform_of
from jflex.solver.choice import will_minimise
from jflex.solver.solve import rule_or_search

_PIXELS = 320**2  # in a tile, so that the arrays of its solve stay near a CPU's cache
_REACH = 16  # pixels past the PSF, beyond which a tile's edge hardly shows in x
_FEWEST_TILES = 9  # with fewer, overlaps and pilot solves cost more than tiles save


class Plan(NamedTuple):
    """What is settled once for a picture, and holds for each of its channels and tiles."""

    axes: Shape  # those that are blurred
    boundary: str
    tile: Any
    options: dict[str, Any]  # keywords of `solve`
    obstacle: str  # see `obstacle_to_reshaping`
    find_clipped: bool
    find_floor: bool
    find_outliers: bool  # whether the noise model is the default one
    find_shade: bool  # whether to look for a dark surround
    shot_noise: bool  # whether bright pixels get less weight


def obstacle_to_reshaping(frame: Frame, axes: Shape, boundary: Any, options: dict[str, Any]) -> str:
    """The first option that forbids tiling, padding or transposing the image; or an empty string if
    none does."""
    prior, method, rule = options["prior"], options.get("method"), rule_or_search(options["lam"])[0]
    shape, noise, arrays = frame.image.shape, frame.noise, [frame.x0, frame.x_true, *frame.bounds]
    bounds = frame.bounds if jax.tree.leaves(frame.bounds) else None
    own = jax.tree.leaves(prior, is_leaf=_is_stationary) + _fixed_numbers(frame)
    obstacles = {
        "a known boundary": boundary != "unknown",
        "a rule for lam other than HeldOut": rule is not None and rule.fixed_lam() is None,
        "a method that is no minimiser": not will_minimise(method, prior, shape, noise, bounds),
        "keep_basis": options.get("keep_basis"),
        "an x0, x_true or bounds in the scene's shape": any(
            np.shape(a) not in ((), shape) for a in arrays
        ),
        "arrays in the prior or the noise model": any(
            eqx.is_array(leaf) and leaf.size > len(axes) for leaf in own
        ),
    }
    return next((name for name, holds in obstacles.items() if holds), "")


def has_floor(frame: Frame, psf: Array, options: dict[str, Any]) -> bool:
    """Whether x is real, and a lower bound on it would leave the choice of method as it is."""
    prior, method, shape = options["prior"], options.get("method"), frame.image.shape
    dtype = result_dtype(transform_of(prior), shape, frame.image.dtype)
    real = not any(map(np.iscomplexobj, (psf, frame.x0, np.zeros((), dtype))))
    if method is None:
        return real and will_minimise(None, prior, shape, frame.noise, None)
    return real and method.takes_bounds and method.takes_noise


def ignores_layout(frame: Frame, prior: Prior) -> bool:
    """Whether the prior and the noise model are known not to mind where the channels lie."""
    scalar = all(np.size(number) == 1 for number in _fixed_numbers(frame))
    return scalar and prior.is_stationary() and not transform_of(prior).names_axes()


def _fixed_numbers(frame: Frame) -> list[Any]:
    """The noise model's arrays, unless they hold a value for each pixel and so can be cut up."""
    return [] if frame.noise is None or frame.noise.pointwise else jax.tree.leaves(frame.noise)


def _is_stationary(node: Any) -> bool:
    return hasattr(node, "is_stationary") and node.is_stationary()


def tiling_for(tile: Any, shape: Shape, psf_sizes: dict[int, int], obstacle: str) -> Tiling | None:
    """The tiles, or None to solve for the whole."""
    automatic = tile is None
    if tile is False or (automatic and obstacle):
        return None
    if obstacle:
        raise ValueError(f"tile={tile} cannot be used with {obstacle}. Leave one of them out.")
    overlaps = {axis: _overlap_for(size) for axis, size in psf_sizes.items()}
    sides = {axis: _usual_side(size, len(psf_sizes)) for axis, size in psf_sizes.items()}
    if not automatic and tile is not True:
        sides = dict.fromkeys(overlaps, as_count("tile", tile))
        if tile < (least := max(2 * n * (shape[axis] > tile) for axis, n in overlaps.items())):
            raise ValueError(
                f"tile={tile} is too small for this psf, under which tiles overlap by "
                f"{least // 2} pixels. Pass at least tile={least}."
            )
    tiling = Tiling.of(shape, sides, overlaps)
    count = math.prod(map(len, tiling.starts))
    return tiling if count >= (_FEWEST_TILES if automatic else 2) else None


def _overlap_for(psf_size: int) -> int:
    """How far neighbours overlap along an axis on which the PSF has this size."""
    return 2 * psf_size + _REACH


def _usual_side(psf_size: int, ndim: int) -> int:
    """The side of a tile, which fills a canvas, and of which the overlap is a small part."""
    side = max(round(_PIXELS ** (1 / ndim)), 7 * _overlap_for(psf_size) // 2)
    return canvas_side(side, ndim) - psf_size + 1
