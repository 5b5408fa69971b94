"""`deblur`, on frames that SciPy cut from larger scenes."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skimage.data
from helpers import gap, random, slow

import jflex
from jflex import deblur

PSF = jflex.problems.disk_psf(2)
SCENE = skimage.data.astronaut()[40:184:4, 150:310:4] / 255
SHARP = SCENE[2:-2, 2:-2]
BLURRED = scipy.signal.convolve(SCENE, PSF[..., None], "valid") + 0.003 * random(SHARP.shape)


@pytest.mark.slow
def test_integers_keep_their_units_whatever_the_psf_sums_to():
    image = np.round(60000 * BLURRED[..., 0] + 1000).astype("u2")
    solution = deblur(image, 7 * PSF, x_true=60000 * SHARP[..., 0] + 1000)
    assert gap((solution.x - 1000) / 60000, SHARP[..., 0]) < 0.6 * gap(
        BLURRED[..., 0], SHARP[..., 0]
    )
    assert solution.history.error[-1] == pytest.approx(
        gap(solution.x, 60000 * SHARP[..., 0] + 1000)
    )


def test_nan_masked_hot_and_clipped_pixels_are_ignored():
    image = np.ma.masked_array(BLURRED[..., 0].copy())
    image[3, 4], image[9:11, 20], image[20, 9], image[25, 25] = np.nan, np.ma.masked, -4, 0
    image.data[14, 5:12] = 1.5
    clean = gap(deblur(BLURRED[..., 0], PSF).x, SHARP[..., 0])
    assert gap(deblur(image, PSF).x, SHARP[..., 0]) < 1.2 * clean


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["first", "last", "middle"])
def test_colour_with_alpha(layout):
    axis = {"first": 0, "last": -1, "middle": 1}[layout]
    image = np.moveaxis(np.dstack([BLURRED, np.ones(SHARP.shape[:2])]), -1, axis).astype("f4")
    x = np.moveaxis(deblur(image, PSF, channel_axis=1 if layout == "middle" else None).x, axis, -1)
    assert gap(x[..., :3], SHARP) < 0.6 * gap(BLURRED, SHARP)
    np.testing.assert_allclose(x[..., 3], 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 3])
def test_signals_and_volumes(ndim):
    blocks, width = {1: (50, 8), 3: (5, 4)}[ndim]
    scene = np.kron(random((blocks,) * ndim), np.ones((width,) * ndim))
    psf, frame = np.ones((5,) * ndim) / 5**ndim, scene[(slice(2, -2),) * ndim]
    image = scipy.signal.convolve(scene, psf, "valid") + 0.003 * random(frame.shape, 1)
    assert gap(deblur(image, psf).x, frame) < 0.4 * gap(image, frame)


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    images, truth = np.moveaxis(BLURRED, -1, 0).astype("f4"), np.moveaxis(SHARP, -1, 0).astype("f4")

    def loss(width):
        psf = jnp.exp(-np.sum(np.mgrid[-2:3, -2:3] ** 2, 0).astype("f4") / width)
        restore = jax.vmap(lambda image: deblur(image, psf, lam=0.02, max_steps=5).x)
        return jnp.sum((restore(images) - truth) ** 2)

    both, h = jax.jit(jax.value_and_grad(loss)), np.float32(0.01)
    down, here, up = (both(np.float32(2) + shift) for shift in (-h, 0 * h, h))
    assert here[1].dtype == "f4" and float(here[1]) == pytest.approx(
        float(up[0] - down[0]) / 0.02, rel=0.05
    )


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize(
    ("flaw", "bound"),
    list(zip(cases.FLAWS, (*[0.052] * 5, 0.06, 0.078, 0.068, 0.078), strict=True)),
)
def test_everyday_flaws(flaw, bound):
    image, psf, score = cases.flawed(flaw)
    assert score(deblur(image, psf).x) <= bound


@pytest.mark.slow
@pytest.mark.full_size
def test_real_camera_shake():
    before, after = np.array(
        [(score(b), score(deblur(b, psf).x)) for b, psf, score in cases.shaken()]
    ).T
    assert after.mean() >= 34.95 and (after > before).all()


@pytest.mark.parametrize(("photons", "gain"), [(1, 1), slow(0.3, 2.2), slow(4, 0.01)])
def test_dim_counts_keep_their_light(photons, gain):
    counts = np.random.default_rng(0).poisson(photons * SHARP[..., 0] / SHARP[..., 0].mean())
    x = deblur(gain * (counts + 10.0), PSF).x
    assert x.mean() / gain - 10 == pytest.approx(counts.mean(), rel=0.04)


@pytest.mark.slow
def test_under_a_narrow_psf_detail_is_no_outlier_but_a_hot_pixel_is():
    scene = skimage.data.camera()[100:196, 200:296] / 255
    image = scene + 0.002 * random(scene.shape)
    image[40, 40] = 20
    assert gap(deblur(image, np.ones((1, 1))).x, scene) < 0.03


@pytest.mark.slow
def test_spacing_sets_up_the_prior_of_a_stack_in_any_unit():
    stack, psf, options = random((8, 12, 12)), np.ones((3, 3, 3)), {"lam": 0.3, "max_steps": 20}
    expected = deblur(stack, psf, prior=jflex.TV(spacing=(3, 1, 1), smoothing=0.07), **options).x
    assert gap(deblur(stack, psf, spacing=(390, 130, 130), **options).x, expected) < 1e-9
    assert gap(deblur(stack, psf, **options).x, expected) > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": (1, 1, 1)}, "none for the channels"),
        ({"spacing": (0, 1)}, "spacing must be"),
        ({"spacing": (2, 1), "prior": jflex.TV()}, "Give it to that prior"),
    ],
)
def test_mistakes_in_spacing(options, message):
    with pytest.raises(ValueError, match=message):
        deblur(BLURRED, PSF, **options)


def test_a_constant_picture_comes_back_as_it_is_with_no_doubt():
    solution = deblur(np.full(SHARP.shape[:2], 3.0), PSF)
    assert (solution.x == 3).all() and solution.status == jflex.Status.CONVERGED
