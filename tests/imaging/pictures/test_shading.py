"""Pictures that were blurred against a dark surround."""

import cases
import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from jflex import deblur
from jflex.imaging.pictures.frame import Frame
from jflex.imaging.pictures.shading import unshaded


def smooth_scene(shape):
    return 1 + ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 6)


def frame_of(image):
    return Frame(image, np.ones(image.shape, bool), image)


@pytest.mark.parametrize("taps", [(5, 5), (4, 7), (1, 6)])
@pytest.mark.parametrize("traced", [False, True])
def test_a_constant_scene_comes_out_constant(taps, traced):
    psf = np.random.default_rng(0).uniform(0.1, 1, taps)
    image = np.stack([ndimage.convolve(np.ones((20, 30)), psf, mode="constant")] * 3)

    def run(image):
        return unshaded(frame_of(image), psf, (1, 2)).image

    np.testing.assert_allclose((jax.jit(run) if traced else run)(image), psf.sum(), rtol=1e-5)


@pytest.mark.parametrize("kind", ["scene", "noise", "glow"])
def test_a_frame_that_is_cut_from_a_larger_scene_is_left_alone(kind):
    line = signal.windows.gaussian(72, 12)
    noise = np.random.default_rng(0).standard_normal((72, 72))
    scene = {"scene": smooth_scene((72, 72)), "noise": noise, "glow": np.outer(line, line)}[kind]
    frame = frame_of(signal.convolve(scene, np.ones((9, 9)), "valid"))
    assert unshaded(frame, np.ones((9, 9)), (0, 1)) is frame


@pytest.mark.slow
def test_a_smooth_scene_is_restored_as_well_as_without_the_surround():
    scene = smooth_scene((256, 256)) / 2
    errors = [
        score(deblur(b, psf).x)
        for b, psf, score in (
            cases.flawed(flaw, picture=lambda: scene, radius=3) for flaw in ("zero-padded", "none")
        )
    ]
    assert errors[0] < 1.2 * errors[1]
