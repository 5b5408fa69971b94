"""The verdict speaks when a mistake spoils x, and names the likeliest cause first."""

import pickle

import cases
import jax
import numpy as np
import pytest
import scipy.signal
import skimage.data
import skimage.transform
from helpers import gap, random

import jflex
from jflex import TV, Status, deblur, problems, solve

SCENE = skimage.transform.resize(skimage.data.astronaut()[:256, 100:356, 1], (88, 88))
SHARP, NOISE = SCENE[12:-12, 12:-12], 0.004 * random((64, 64))
DEGREES = np.arange(0, 180, 3.0)


def gaussian(width):
    return np.asarray(problems.gaussian_psf(width, size=25))


def blurred(scene):
    return scipy.signal.convolve(scene, gaussian(1.5), "valid") + NOISE


def first_cause(solution):
    assert solution.status == Status.POOR_FIT and solution.message.isascii()
    return solution.message.splitlines()[1]


@pytest.mark.parametrize("factor", [1.5, 2])
def test_a_psf_that_is_too_wide(factor):
    found = deblur(blurred(SCENE), gaussian(1.5 * factor))
    assert gap(found.x, SHARP) > gap(blurred(SCENE), SHARP) and "too wide" in first_cause(found)


@pytest.mark.parametrize("factor", [0.95, 1, 1.05])
def test_a_psf_that_is_nearly_right(factor):
    assert deblur(blurred(SCENE), gaussian(1.5 * factor)).status == Status.CONVERGED


@pytest.mark.slow
def test_the_likeliest_cause_comes_first():
    A, mirrored = jflex.Blur(gaussian(1.5), SHARP.shape), blurred(np.pad(SHARP, 12, "symmetric"))
    assert solve(A, mirrored).status == Status.CONVERGED
    assert "boundary='unknown'" in first_cause(solve(A, blurred(np.pad(SHARP, 12))))
    mirrored[[9, 30, 62], [11, 60, 33]] = 6
    spotted = solve(A, mirrored)
    assert "Outliers()" in first_cause(spotted) and "psf" in spotted.message
    assert "boundary='unknown'" in spotted.message
    assert pickle.loads(pickle.dumps(spotted)).message == spotted.message


def test_an_operator_made_of_others_has_their_causes():
    A = jflex.Blur(gaussian(1), SHARP.shape, boundary="unknown")
    assert (2 * A).likely_faults() == A.likely_faults() and "boundary" not in str(A.likely_faults())


@pytest.mark.parametrize("shape", [(25,), (25, 21), (9, 15, 15)])
def test_a_bead_on_the_cameras_offset(shape):
    squares = sum((i - n // 2) ** 2 for i, n in zip(np.indices(shape), shape, strict=True))
    bead, rng = 2000 * np.exp(-squares / 4), np.random.default_rng(0)
    with pytest.warns(UserWarning, match="offset"):
        jflex.Blur(rng.poisson(bead + 100), shape)
    for psf in rng.poisson(bead + 100) - 100, np.ones(shape), 1 / (1 + squares), squares < 9:
        jflex.Blur(psf, shape)  # any warning would be an error


@pytest.mark.slow
def test_under_jit_and_vmap_in_float32_at_any_scale():
    psfs = np.stack([gaussian(1.5), gaussian(2.5)]).astype("f4")
    run = jax.jit(jax.vmap(lambda b, psf: deblur(b, psf).status, (None, 0)))
    for unit in 1e-6, 1e6:
        statuses = run(unit * blurred(SCENE).astype("f4"), psfs)
        assert statuses.tolist() == [Status.CONVERGED, Status.POOR_FIT]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["centre", "wide", "hardening"])
def test_scans(fault):
    b = skimage.transform.radon(problems.shepp_logan(73 if fault == "wide" else 49), DEGREES).T
    b = {"wide": b[:, 12:-12], "centre": np.roll(b, 2, axis=1)}.get(fault, b - b**2 / b.max() / 8)
    found = solve(jflex.ParallelBeam((49, 49), np.deg2rad(DEGREES), detectors=49), b, prior=TV())
    if fault == "hardening":
        assert found.status != Status.POOR_FIT
    else:
        assert "center" in first_cause(found) and "wider" in found.message


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("picture", [skimage.data.camera, skimage.data.coins])
def test_a_plain_solve_is_better_than_its_input_or_says_so(picture):
    for flaw in cases.FLAWS:
        b, psf, score = cases.flawed(flaw, picture=picture)
        found = solve(jflex.Blur(psf, b.shape), b)
        assert score(found.x) < score(b) or found.status == Status.POOR_FIT, flaw
        assert flaw not in ("none", "offset") or found.status == Status.CONVERGED


@pytest.mark.slow
def test_a_step_limit_bears_on_the_verdict_only_if_it_is_reached():
    wide, true = (np.asarray(problems.gaussian_psf(width, size=13)) for width in (2.2, 1.2))
    b = scipy.signal.convolve(SCENE[6:-6, 6:-6], true, "valid") + NOISE
    A = jflex.Blur(wide, b.shape, boundary="unknown")
    cut, short, long = (solve(A, b, prior=TV(), max_steps=steps) for steps in (3, 32, 33))
    assert cut.status == Status.MAX_STEPS
    assert short.steps < 32 and short.status == long.status == Status.POOR_FIT
