"""A JPEG's blocks, and the λ that they raise."""

import functools

import cases
import jax
import numpy as np
import pytest
import skimage.data
from helpers import gap

import jflex
from jflex.imaging.pictures.blocks import blockiness


@pytest.mark.parametrize("flaw", cases.FLAWS)
def test_only_a_jpeg_has_blocks_wherever_it_is_cropped(flaw):
    image = cases.flawed(flaw)[0]
    image[40, 50] = np.nan
    for crop in image, image[3:, 5:-9], np.dstack([image[1:]] * 3):
        found = blockiness(crop, (0, 1))
        assert found > 1.5 if flaw == "jpeg" else 1 <= found < 1.2


@pytest.mark.parametrize("shape", [(2, 2), (1, 40), (10, 300), (64, 64)], ids=str)
def test_a_tiny_or_plain_picture_has_none(shape):
    assert blockiness(np.ones(shape), (0, 1)) == 0


def test_a_long_picture_that_is_traced_has_the_same():
    image = np.tile(cases.flawed("jpeg")[0], (3, 5))
    traced = jax.jit(jax.vmap(functools.partial(blockiness, axes=(0, 1))))(image[None])
    assert traced[0] == pytest.approx(blockiness(image, (0, 1)), rel=1e-4) and traced[0] > 1.5


@pytest.mark.slow
def test_a_dim_jpeg_under_a_slight_blur_is_smoothed_enough():
    """The fit absorbs nearly all of its errors, so held-out data want too small a λ."""
    image, psf, score = cases.flawed("jpeg", picture=lambda: skimage.data.moon() / 512, radius=2)
    found, unraised = jflex.deblur(image, psf), jflex.deblur(image, psf, lam=jflex.HeldOut())
    assert score(found.x) < 0.97 * score(unraised.x)

    batch = jax.jit(jax.vmap(lambda b: jflex.deblur(b, psf).x))(image[None])
    assert batch.dtype == "f4" and gap(batch[0], found.x) < 0.3 * score(found.x)
    slope = jax.grad(lambda b: jflex.deblur(b, psf).x.mean())(image)
    assert slope.sum() == pytest.approx(1, abs=0.05)
