"""Light has a floor: stars, counts and stacks, beside signed data and print, which have none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from helpers import gap, random

import jflex
from jflex import TV, Poisson, deblur

PSF = np.asarray(jflex.problems.gaussian_psf(1.5, size=11))
STARS = np.zeros((54, 54))
STARS[[15, 22, 38], [17, 36, 25]] = 1000, 60, 200
NOISE = random((44, 44))


def blurred(scene):
    return scipy.signal.convolve(scene, PSF, "valid", "direct")


@pytest.mark.parametrize("background", [0, -7, 300])
def test_stars_get_no_black_ring_and_keep_their_flux(background):
    image = blurred(STARS) + 0.05 * NOISE + background
    x = np.asarray(deblur(image, PSF).x) - background
    assert x.min() > -0.25 and x.max() > 3 * (image.max() - background)
    assert x.sum() == pytest.approx(STARS.sum(), rel=0.03)
    assert abs(x[:5].mean()) < 0.025  # half the noise


@pytest.mark.slow
@pytest.mark.parametrize(
    "scene", [5 - STARS / 200, STARS / 200 - STARS.T / 200], ids=["print", "signed"]
)
def test_dark_points_are_restored_as_well_as_with_no_floor(scene):
    image, sharp = blurred(scene) + 0.005 * NOISE, scene[5:-5, 5:-5]
    floored, free = deblur(image, PSF).x, deblur(image, PSF, bounds=None).x
    assert gap(floored, sharp) < 1.1 * gap(free, sharp)


@pytest.mark.slow
def test_bounds_of_none_take_the_floor_away():
    assert deblur(blurred(STARS) + 0.05 * NOISE, PSF, bounds=None).x.min() < -1


@pytest.mark.slow
@pytest.mark.parametrize("photons", [3, 300, 30000])
def test_counts_on_a_dark_field(photons):
    scene = photons * (np.hypot(*np.indices(STARS.shape) - 25.0) < 9)
    counts, sharp = np.random.default_rng(0).poisson(blurred(scene)), scene[5:-5, 5:-5]
    x = deblur(counts, PSF, noise=Poisson(), prior=TV()).x
    assert x.min() >= 0 and gap(x, sharp) < 0.8 * gap(counts, sharp)
    assert x.sum() == pytest.approx(counts.sum(), rel=0.05)


@pytest.mark.slow
def test_a_stack_as_deep_as_its_psf_in_any_unit():
    z, y, x = np.mgrid[-7:8, -7:8, -7:8]
    width = 1 + (z / 3) ** 2
    psf = np.exp(-(x**2 + y**2) / width / 2 - z**2 / 18) / width
    scene = 50 + 400 * np.kron(random((5, 9, 9)) > 0.7, np.ones((6, 6, 6)))  # through every face
    counts = np.random.default_rng(0).poisson(
        scipy.signal.convolve(scene, psf / psf.sum(), "valid")
    )
    sharp = scene[7:-7, 7:-7, 7:-7]
    microns, nanometres = (
        deblur(counts, psf, noise=Poisson(), prior=TV(spacing=unit * np.array([0.3, 0.13, 0.13]))).x
        for unit in (1, 1000)
    )
    assert gap(microns, sharp) < 0.7 * gap(counts, sharp) and gap(microns, nanometres) < 0.01


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    images = np.stack([blurred(STARS) + 0.05 * NOISE + level for level in (0, 20)]).astype("f4")

    def loss(lam):
        x = jax.vmap(lambda b: deblur(b, PSF, prior=TV(), lam=lam, max_steps=8).x)(images)
        return jnp.sum(x[0] ** 2), x.min((1, 2))

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    down, here, up = (both(np.float32(0.05 + h)) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(here[0][1], [0, 20], atol=0.25)
    assert here[1].dtype == "f4"
    assert float(here[1]) == pytest.approx(float(up[0][0] - down[0][0]) / 2e-3, rel=0.05)
