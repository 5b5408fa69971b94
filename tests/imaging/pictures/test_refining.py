"""The default for a picture: total variation, and then a few passes of the network."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from helpers import gap, random
from scipy import signal

import jflex
from jflex import deblur
from jflex.imaging.pictures.prior import Edges
from jflex.operators.blur.convolution import crop_to_frame

PSF = np.asarray(jflex.problems.disk_psf(2))
SCENE = skimage.data.camera()[60:204:4, 150:310:4] / 255
SHARP = SCENE[2:-2, 2:-2]
BLURRED = signal.convolve(SCENE, PSF, "valid") + 0.01 * random(SHARP.shape)


@pytest.mark.parametrize("shape", [(7, 9), (8, 9, 3), (8, 9, 4), (2, 8, 9)], ids=str)
def test_the_curvature_gives_the_slope_of_the_penalty(shape):
    x = jnp.asarray(random(shape))
    plane = (0, 1) if shape[0] > 2 else (1, 2)
    prior = Edges(jflex.Gradient(axes=plane)).scaled_to(lambda: x)
    s = prior.transform(x)
    slope = 2 * prior.curvature(jflex.WeightContext(s, jnp.array(0))) * s
    assert gap(slope, jax.grad(prior.penalty_at)(s)) < 1e-12


def test_the_network_beats_total_variation_and_the_solution_tells_of_its_x():
    solution = deblur(BLURRED, PSF, x_true=SHARP, keep_iterates=True)
    error, history, last = gap(solution.x, SHARP), solution.history, int(solution.steps) - 1
    assert error < 0.99 * history.error[last - 1]
    np.testing.assert_allclose(history.error[last:], error, rtol=1e-6)
    assert np.isin(np.asarray(solution.x), np.asarray(history.x[last])).all()
    assert solution.residual_norm == pytest.approx(0.01 * BLURRED.size**0.5, rel=0.2)


@pytest.mark.slow
def test_a_larger_lam_smooths_more_and_the_chosen_one_gives_the_same_picture():
    found = deblur(BLURRED, PSF)
    pictures = [deblur(BLURRED, PSF, lam=found.lam * 10.0**n).x for n in range(-3, 3)]
    roughness = [np.abs(np.diff(x)).sum() for x in pictures]
    assert (np.diff(roughness) < 0).all()
    assert gap(pictures[3], found.x) < 0.15 * gap(found.x, SHARP)


@pytest.mark.slow
def test_the_result_follows_the_units_and_the_offset():
    x = deblur(BLURRED, PSF, bounds=None).x
    assert gap((deblur(1e4 * BLURRED + 300, PSF, bounds=None).x - 300) / 1e4, x) < 1e-3


@pytest.mark.slow
def test_stars_are_left_to_total_variation():
    counts, psf, score = cases.stars()
    found = deblur(counts, psf, noise=jflex.Poisson(background=2), keep_iterates=True)
    before = crop_to_frame(found.history.x[found.steps - 2], counts.shape)
    assert score(found.x) < min(1.02 * score(before), 0.15)


@pytest.mark.slow
def test_a_picture_that_fails_spoils_no_other_in_a_batch():
    def loss(lam):
        lams = lam + jnp.array([0, jnp.nan], "f4")
        found = jax.vmap(lambda lam: deblur(BLURRED.astype("f4"), PSF, lam=lam, max_steps=4))(lams)
        return jnp.sum((found.x[0] - SHARP.astype("f4")) ** 2), found.status

    slope, status = jax.jit(jax.grad(loss, has_aux=True))(np.float32(0.003))
    assert np.isfinite(slope) and slope != 0 and status[1] == jflex.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.full_size
def test_a_periodic_blur_is_undone_nearly_as_well_as_by_the_network_alone():
    b, psf, score = next(cases.standard_blurs(0.01))
    A = jflex.Blur(psf, b.shape, boundary="periodic")
    alone = jflex.solve(A, b, prior=jflex.Denoiser.pretrained()).x
    assert score(deblur(b, psf, boundary="periodic").x) > score(alone) - 0.3


def sky(seed):
    """(image, psf, scene) of a bright star among galaxies, on a dark ground."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:58, :48]
    scene = np.zeros(x.shape)
    for flux in 400, *rng.uniform(5, 40, 6):
        row, column = rng.uniform(8, 40, 2)
        galaxy = np.exp(-np.hypot(y - row, x - column) / rng.uniform(1, 3))
        scene += flux * galaxy / galaxy.sum()
    scene[*rng.integers(8, 40, 2)] += 300
    psf = (1 + ((np.mgrid[-21:22, -21:22] / 4.5) ** 2).sum(0)) ** -3
    psf /= psf.sum()
    image = signal.convolve(scene, psf, "same") + 0.067 * rng.standard_normal(x.shape)
    return image.astype("f4"), psf.astype("f4"), scene


@pytest.mark.slow
def test_a_sky_keeps_its_star_and_its_flux():
    fluxes = [float(deblur(b, psf).x.sum()) / x.sum() for b, psf, x in map(sky, range(40))]
    np.testing.assert_allclose(fluxes, 1, atol=0.05)
    assert np.mean(fluxes) == pytest.approx(1, abs=0.005)
