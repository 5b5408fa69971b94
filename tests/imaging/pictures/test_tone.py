"""`srgb=None`, with which the fit chooses the tone curve."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from helpers import data_file, gap, random
from PIL import Image
from scipy import signal

import jflex
from jflex import deblur
from jflex.imaging.pictures.tone import ENOUGH, srgb_share

PSF = np.asarray(jflex.problems.disk_psf(3), "f4")


def photograph(name, coded, side=200):
    scene = np.atleast_3d(getattr(skimage.data, name)())[40 : 40 + side, 130 : 130 + side] / 255
    light = cases.decoded(scene) if coded else scene
    light = signal.fftconvolve(light, PSF[..., None], "valid", axes=(0, 1)).clip(0, 1)
    values = (cases.coded(light) if coded else light) + 0.004 * random(light.shape)
    return np.uint8(255 * values.clip(0, 1) + 0.5)


def choice(image, known=None):
    return srgb_share(image, image.astype("f4"), known, PSF[..., None], (0, 1)) > ENOUGH


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "chelsea"])
def test_the_curve_under_which_it_was_blurred_is_found(name, coded):
    image = photograph(name, coded)
    assert choice(image) == coded
    image[50:70, 60:90], known = 0, np.ones(image.shape, bool)
    known[50:70, 60:90] = False
    assert choice(image, known) == coded


def test_the_detail_of_a_large_picture_decides():
    margins = [(1100, 0), (0, 0), (0, 0)]
    assert choice(np.pad(photograph("camera", True), margins, "edge"))


def test_what_cannot_be_srgb_is_linear():
    image = photograph("camera", True)
    assert not any(map(choice, (1.0 * image, image.astype("u2"), 0 * image)))


@pytest.mark.slow
@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("psf", [PSF, None], ids=["known", "blind"])
def test_deblur_follows_the_choice_and_says_which(coded, psf):
    image = photograph("chelsea", coded)
    found, told = (deblur(image, psf, srgb=srgb) for srgb in (None, coded))
    assert found.srgb == coded and told.srgb is None and gap(found.x, told.x) == 0


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    images = np.float32([photograph("coffee", coded, 70)[..., 0] / 255 for coded in (False, True)])

    def loss(lam):
        options = {"prior": jflex.TV(), "lam": lam, "noise": None, "max_steps": 3}
        found = jax.vmap(lambda image: deblur(image, PSF, srgb=None, **options))(images)
        return jnp.sum(jnp.diff(found.x) ** 2), found.srgb

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    down, here, up = (both(np.float32(0.01 + h)) for h in (-1e-4, 0, 1e-4))
    assert here[0][1].tolist() == [False, True] and here[1].dtype == "f4"
    assert float(here[1]) == pytest.approx(float(up[0][0] - down[0][0]) / 2e-4, rel=0.05)


@pytest.mark.slow
def test_a_real_photograph_that_srgb_would_blotch_is_taken_as_it_is():
    image = np.array(Image.open(data_file("handheld/street.jpg")))
    assert np.array_equal(jflex.estimate_psf(image, srgb=None), jflex.estimate_psf(image))
