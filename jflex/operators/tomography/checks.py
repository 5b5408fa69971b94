"""Signs that a scan's angles or data are not what a beam expects."""

import itertools
from typing import Any

import numpy as np

from jflex.core.inputs import warn

_STEADIER = 30  # another order of axes is likelier if its rows' sums vary this many times less


def warn_of_counts(b: np.ndarray, beam: str) -> None:
    """Warn if b, whose last axis runs along the detector, looks like the intensity of a beam."""
    if not np.iscomplexobj(b) and _look_transmitted(b.reshape(-1, b.shape[-1])):
        warn(
            "b is highest at both ends of the detector, as the counts of a transmitted beam "
            f"are, but {beam} wants line integrals. Pass -np.log(b / flat), "
            "where flat is what the detector reads with nothing in the beam."
        )


def blank_views(b: np.ndarray, angles: int, *detector: int) -> np.ndarray:
    """The views that are all zeros while another is not. An object that shows in one shows in all.
    The other arguments are axes of b."""
    seen: Any = (abs(b) > 0).any(axis=detector, keepdims=True)
    return ~seen & seen.any(axis=angles, keepdims=True)


def warn_of_swapped_axes(b: np.ndarray) -> None:
    """Warn if axes of equal length look swapped, in a circular scan of (angles, rows, columns).

    A row of the detector sees the same layer of matter from every angle, so its sum hardly changes.
    """

    def unsteadiness(order: tuple[int, ...]) -> float:
        sums = b.sum(order[2], keepdims=True).transpose(order)
        return float(sums.var(axis=0).mean() / np.mean(abs(sums) ** 2))

    if not b.sum(axis=(1, 2)).all():  # a view that is left out would pass for a change
        return
    orders = [o for o in itertools.permutations(range(3)) if b.transpose(o).shape == b.shape]
    best = min(orders, key=unsteadiness)
    if unsteadiness(orders[0]) > _STEADIER * unsteadiness(best) + 1e-3:
        warn(
            "The axes of b look to be in another order than (angles, rows, columns), where rows "
            f"lie across the rotation axis. If so, pass b.transpose{best}."
        )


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


def look_like_degrees(angles: np.ndarray) -> bool:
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
