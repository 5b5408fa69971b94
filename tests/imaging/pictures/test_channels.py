"""Which axes `deblur` blurs, a PSF for each channel, and sRGB."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skimage.data
from helpers import gap, random

import jflex
from jflex import TV, deblur
from jflex.imaging.pictures.axes import aligned, are_stains
from jflex.imaging.pictures.srgb import Srgb

PSFS = np.stack([jflex.problems.gaussian_psf(width, size=5) for width in (0.7, 1.0, 1.6)])
SCENE = skimage.data.astronaut()[40:152:4, 170:290:4] / 255
SHARP = SCENE[2:-2, 2:-2]
FLIPS = (1, 1), (-1, 1), (1, -1)
FIXED = {"prior": TV(), "lam": 1e-3, "noise": None, "max_steps": 30}


def blurred(scene, psfs):
    return scipy.signal.fftconvolve(scene, np.moveaxis(psfs, 0, -1), "valid", axes=(0, 1))


@pytest.mark.parametrize(
    ("shape", "psf_shape", "channel_axis", "expected", "axes"),
    [
        ((1, 1, 20, 30), (5, 7), None, (1, 1, 5, 7), (2, 3)),
        ((1, 20, 30, 3), (5, 7), None, (1, 5, 7, 1), (1, 2)),
        ((9, 1, 20, 30), (3, 5, 7), None, (3, 1, 5, 7), (0, 2, 3)),
        ((1, 9, 2, 20, 30), (3, 5, 7), 2, (1, 3, 1, 5, 7), (1, 3, 4)),
        ((20, 30), (1, 5, 7, 1), None, (5, 7), (0, 1)),
        ((20, 30, 1), (1, 5, 7), None, (5, 7, 1), (0, 1)),
        ((20, 30, 3), (5, 7, 1), None, (5, 7, 1), (0, 1)),
        ((20, 30), (1, 7), None, (1, 7), (0, 1)),
        ((9, 20, 30), (1, 5, 7), None, (1, 5, 7), (0, 1, 2)),
        ((1, 6, 20, 30), (1, 6, 5, 7), 1, (1, 6, 5, 7), (2, 3)),
    ],
)
def test_axes_of_length_one(shape, psf_shape, channel_axis, expected, axes):
    psf, found = aligned(np.ones(psf_shape), shape, channel_axis, own_prior=False)
    assert (psf.shape, found) == (expected, axes)


def test_bands_are_not_taken_for_a_volume_in_silence():
    for shape, psf in ((6, 20, 20), np.tile(PSFS, (2, 1, 1))), ((20, 20, 3), np.ones((5, 5, 5))):
        with pytest.warns(UserWarning, match=f"volume.*channel_axis={np.argmin(shape)}"):
            aligned(psf, shape, None, own_prior=False)
        assert aligned(psf, (1, *shape), 0, own_prior=False)[1] == (1, 2, 3)
    focused = np.exp(-np.sum(np.mgrid[-3:4, -2:3, -2:3] ** 2, 0) / 4)
    assert aligned(focused, (7, 20, 20), None, own_prior=False)[1] == (0, 1, 2)


def test_each_channel_has_its_own_psf_and_spare_axes_change_nothing():
    image = blurred(SCENE, PSFS) + 0.002 * random(SHARP.shape)
    psfs = np.moveaxis(PSFS, 0, -1) * [1, 2, 3]
    solution = deblur(image, psfs, channel_axis=-1, x_true=SHARP, **FIXED)
    assert gap(solution.x, SHARP) < 0.8 * gap(image, SHARP)
    assert solution.history.error[-1] == pytest.approx(gap(solution.x, SHARP))
    spare = np.s_[None, :, None, :, 2]
    alone = deblur(image[spare], PSFS[2], x_true=SHARP[spare], **FIXED)
    assert gap(alone.x, solution.x[spare]) < 1e-12


def test_stains_are_told_from_colours():
    noise, stains = 0.05 * random(SCENE.shape), np.stack([SCENE[::i, ::j, 0] for i, j in FLIPS], -1)
    assert not are_stains(SCENE + noise, (0, 1)) and are_stains(stains + noise, (0, 1))
    assert are_stains(np.moveaxis(stains, -1, 0)[:2], (1, 2))


@pytest.mark.slow
def test_a_dim_stain_takes_nothing_from_the_bright_ones():
    scene = np.stack([SCENE[::i, ::j, 0] for i, j in FLIPS], -1) * [0.03, 1, 0.3]
    image = blurred(scene, PSFS[[1, 1, 1]]) * (1 + 0.005 * random(SHARP.shape))
    dim = deblur(image, PSFS[1]).x[..., 0]
    assert gap(dim, scene[2:-2, 2:-2, 0]) < 0.7 * gap(image[..., 0], scene[2:-2, 2:-2, 0])


def test_a_background_for_each_of_two_channels():
    counts, noise = (
        np.full((12, 10, 2), 50) + np.eye(12, 10)[..., None],
        jflex.Poisson(background=[2, 5]),
    )
    x = deblur(counts, PSFS[0], **FIXED | {"noise": noise, "lam": 0.1}).x
    np.testing.assert_allclose(x.mean((0, 1)), [48.08, 45.08], atol=0.1)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_the_code_is_the_standards_and_spares_alpha(dtype):
    white = 1 if dtype == "f4" else np.iinfo(dtype).max
    image = (white * np.linspace(0, 1, 256).reshape(8, 8, 4)).astype(dtype)
    coding = Srgb.of(image, 1.0 * image, (0, 1))
    light = coding.decoded(1.0 * image)
    assert gap(light[..., :3], cases.decoded(image[..., :3] / white)) < 1e-6
    assert gap(light[..., 3], image[..., 3] / white) < 1e-6
    assert gap(coding.coded(light), image) < 1e-6


def test_a_photograph_is_blurred_as_light():
    image = np.uint8(255 * cases.coded(blurred(cases.decoded(SCENE), PSFS[2:])) + 0.5)[..., 0]
    options, truth = FIXED | {"lam": 2e-4}, 255 * SHARP[..., 0]
    x = deblur(image, PSFS[2], srgb=True, **options | {"bounds": (10, 240)}).x
    assert x.min() >= 10 and x.max() <= 240
    as_code = deblur(image / 255, PSFS[2], **options | {"bounds": (10 / 255, 240 / 255)}).x
    assert gap(x, truth.clip(10, 240)) < 0.9 * gap(255 * as_code, truth.clip(10, 240))


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    image = cases.coded(blurred(cases.decoded(SCENE), PSFS))[..., :2].astype("f4")
    images, squares = np.stack([image, image / 2]), np.sum(np.mgrid[-2:3, -2:3] ** 2, 0, "f4")

    def loss(width):
        psfs = jnp.stack([jnp.exp(-squares / w) for w in (width, 2 * width)], -1)
        options = FIXED | {"channel_axis": -1, "srgb": True, "max_steps": 4}
        return jnp.sum(jax.vmap(lambda image: deblur(image, psfs, **options).x)(images) ** 2)

    both, h = jax.jit(jax.value_and_grad(loss)), np.float32(0.05)
    down, here, up = (both(np.float32(1.5) + shift) for shift in (-h, 0 * h, h))
    assert here[1].dtype == "f4"
    assert float(here[1]) == pytest.approx(float(up[0] - down[0]) / 0.1, rel=0.05)


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize(("name", "kernel", "least"), [("astronaut", 7, 30.4), ("coffee", 6, 29.8)])
def test_a_shaken_jpeg(name, kernel, least):
    image, psf, score = cases.snapshot(getattr(skimage.data, name), kernel)
    assert score(deblur(image, psf, srgb=True).x) >= least
