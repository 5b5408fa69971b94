"""The validation score between the stages of a trial."""

import jax.numpy as jnp
import numpy as np
import pytest

from jflex.search.curve import Curve, chosen_level


def chosen(levels, scores, steepness):
    curve = Curve.empty(jnp.zeros(1))
    for level, change in zip(levels, np.diff(scores, prepend=0), strict=True):
        curve = curve.extended(jnp.array(level), jnp.array([change]), jnp.array(False), steepness)
    return chosen_level(curve.pooled(), 1, jnp.array(0.01))


def test_a_score_of_the_assumed_shape_has_its_least_found():
    levels = np.array([-1.0, -3, -4, -5])
    assert chosen(levels, levels + np.exp(-1.5 * (levels + 3.625)) / 1.5, 1.5) == -3.625


def test_a_steep_start_does_not_make_a_false_dip():
    levels, scores = np.array([1.0, -1, -2, -3]), np.array([0.2, 0, -0.004, 0.012])
    parabola = np.polyfit(levels[1:], scores[1:], 2)
    assert chosen(levels, scores, 0.01) == pytest.approx(-parabola[1] / parabola[0] / 2, abs=0.07)


@pytest.mark.parametrize(("depth", "level"), [(-0.01, -2), (-0.1, -5)])
def test_a_later_dip_counts_only_if_it_is_deeper_by_more_than_chance(depth, level):
    levels, scores = -np.arange(1.0, 7), np.array([0.02, 0, 0.02, 0.02, depth, 0.02])
    assert chosen(levels, scores, 0.01) == pytest.approx(level, abs=0.13)
