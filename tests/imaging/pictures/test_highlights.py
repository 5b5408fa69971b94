"""Lights that are too bright for the sensor."""

import jax
import numpy as np
import pytest
import scipy.signal
from helpers import gap, random, slow

import jflex
from jflex.imaging.pictures.highlights import highlights_of


def lamp_under(psf, ground):
    """A picture in which one pixel of the scene clips a patch, and its sharp form."""
    n = len(psf) // 2
    scene = ground + 0.1 * np.sin(np.add.outer(*[np.arange(48 + 2 * n) / 9] * 2))
    scene[20 + n, 30 + n] = 2 / psf.max()
    image = scipy.signal.convolve(scene, psf, "valid") + 0.003 * random((48, 48))
    return image.clip(0, 1).astype("f4"), scene[n:-n, n:-n].clip(0, 1)


@pytest.mark.parametrize("radius, ground", [(2, 0.2), slow(4, 0.2), slow(4, 0.5), slow(6, 0.3)])
def test_a_lamp_is_neither_wiped_out_nor_left_as_a_blot(radius, ground):
    psf = np.array(jflex.problems.disk_psf(radius), "f4")
    image, sharp = lamp_under(psf, ground)
    x = np.asarray(jflex.deblur(image, psf).x)
    assert np.argwhere(x >= 1).tolist() == [[20, 30]]
    assert np.linalg.norm(x.clip(0, 1) - sharp) < 1 - ground  # less than one wrong pixel


def test_a_bright_area_with_a_soft_edge_starts_as_it_is():
    psf, scene = np.array(jflex.problems.gaussian_psf(1.5, size=9)), np.zeros((48, 48))
    scene[:, 8:] = np.linspace(0.5, 1.5, 40)
    image = scipy.signal.convolve(scene, psf, "valid").clip(0, 1)
    lights = highlights_of(image, image == 1, psf, (0, 1))
    np.testing.assert_array_equal(lights.start, image)
    assert lights.restored(0 * image)[:, -4:].min() == 1


@pytest.mark.slow
def test_a_batch_keeps_its_lamps_and_has_a_gradient():
    psf = np.array(jflex.problems.disk_psf(2), "f4")
    image, _ = lamp_under(psf, 0.2)

    def loss(psf):
        x = jax.vmap(lambda b: jflex.deblur(b, psf, lam=2e-3).x)(np.stack([image, image.T]))
        return (x**2).mean(), x

    slope, x = jax.jit(jax.grad(loss, has_aux=True))(psf)
    assert x[0, 20, 30] >= 1 and x[1, 30, 20] >= 1 and np.isfinite(slope).all() and slope.any()
    assert gap(x[0], jflex.deblur(image, psf, lam=2e-3).x) < 0.01


@pytest.mark.parametrize("shape", [(5, 5), (4, 7), (6, 2)])
def test_the_lamp_is_where_a_lopsided_blur_puts_it(shape):
    psf, scene = 1 + np.abs(random(shape)) / 4, np.zeros((16, 18, 2))
    scene[7, 9, 1] = 1
    blurred = np.asarray(jflex.Blur(psf, scene.shape, boundary="zero", axes=(0, 1))(scene))
    clipped = blurred > 0.5
    lights = highlights_of(np.where(clipped, 1, 0.25), clipped, psf, (0, 1))
    np.testing.assert_allclose(lights.start, np.maximum(scene, 0.25), atol=1e-6)
    np.testing.assert_array_equal(lights.restored(0 * scene), scene)
