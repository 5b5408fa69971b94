"""The errors between the stages of a trial, and the λ that they choose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jflex.search.curve import Curve, Pool

LEVELS = -np.arange(1.0, 7)


def curve_of(levels, validation, training=0, likeness=0.0, spread=0, bands=None):
    columns = validation, training, validation if bands is None else bands, spread
    rises = jnp.diff(np.stack(np.broadcast_arrays(*columns), axis=1), axis=0, prepend=0)
    curve = Curve.empty(jnp.zeros(()))
    for level, rise in zip(levels, rises, strict=True):
        curve = curve.extended(jnp.array(level), rise[:3], rise[3], jnp.array(likeness))
    return curve


def choice(curve, doubt=0.0, unsettled=1):
    pool = Pool(curve.table, curve.covered, jnp.ones(()), jnp.array(unsettled))
    return tuple(map(float, jax.jit(Pool.choice)(pool, jnp.array(doubt))[:2]))


def test_a_parabola_has_its_least_found():
    levels = np.array([-1.0, -3, -4, -5])
    assert choice(curve_of(levels, (levels + 3.625) ** 2)) == (-3.625, False)


def test_a_steep_start_does_not_make_a_false_dip():
    levels, scores = np.array([1.0, -1, -2, -3]), np.array([0.2, 0, -0.004, 0.012])
    a, b, _ = np.polyfit(levels[1:], scores[1:], 2)
    assert choice(curve_of(levels, scores))[0] == pytest.approx(-b / a / 2, abs=0.07)


@pytest.mark.parametrize(("depth", "level"), [(-0.005, -3), (-0.1, -5)])
def test_a_later_dip_counts_only_if_it_is_deeper_by_more_than_chance(depth, level):
    scores = np.array([0.4, 0.1, 0, 0.02, depth, 0.02])
    assert choice(curve_of(LEVELS, scores), 0.005)[0] == pytest.approx(level, abs=0.5)


def test_errors_that_rise_together_are_a_plateau_and_not_a_minimum():
    validation = np.array([0, -0.3, -0.25])
    assert not curve_of(LEVELS[:3], validation, validation).overfits(0.01)
    assert curve_of(LEVELS[:3], validation, np.array([0, -0.3, -0.4])).overfits(0.01)


@pytest.mark.parametrize(
    ("likeness", "spreading", "level"),
    [(0.05, 0.1, -7), (0.28, -0.1, -7), (0.28, 0.1, -5), (-0.28, 0.1, -5), (0.9, 0.1, -2)],
)
def test_an_x_that_spreads_while_residuals_are_alike_raises_lam(likeness, spreading, level):
    levels = -np.arange(1.0, 10)
    curve = curve_of(levels, (levels + 7) ** 2 / 20, 0, likeness, -spreading * levels)
    assert choice(curve) == (level, False)  # the parabolas' vertices, and the end of the reach


def test_a_score_that_never_rises_is_undecided_and_its_corner_is_taken():
    curve = curve_of(LEVELS, np.array([0, -0.5, -1, -1.1, -1.2, -1.3]), 0.7 * LEVELS)
    level, undecided = choice(curve)
    assert undecided and level == pytest.approx(-3, abs=0.5)
    assert choice(curve, unsettled=0) == (-6, False)  # x had stopped changing


def test_a_score_with_no_corner_does_not_leap_to_the_largest_lam():
    assert choice(curve_of(LEVELS, 0.1 * LEVELS, 0.7 * LEVELS)) == (-6, True)


@pytest.mark.parametrize(("likeness", "level"), [(0.1, -1.0), (0.0, -4.5)])
def test_bands_that_are_predicted_worse_raise_the_choice_if_residuals_are_alike(likeness, level):
    curve = curve_of(LEVELS, (LEVELS + 5) ** 2, 0, likeness, bands=(LEVELS + 2) ** 2)
    assert choice(curve) == (level, False)
