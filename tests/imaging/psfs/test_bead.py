"""A PSF from a bead."""

import jax
import numpy as np
import pytest
from cases import bead
from helpers import data_file, gap
from scipy import ndimage

from jflex import microscope_psf, psf_from_bead


def difference(psf, true):
    size = np.maximum(psf.shape, true.shape)
    return gap(*(np.pad(p, ((size - p.shape) // 2)[:, None]) for p in (psf, true)))


@pytest.mark.parametrize(
    ("widths", "finer", "shift"),
    [
        ((1.5, 2), 1, (5.4, -3.5)),
        ((1, 1), 1, (0.5, 0.3)),
        ((1.5, 1.5), 2.5, (-2.3, 3.1)),
        ((3, 1.5, 1.5), 1, (2.5, -4.3, 3.2)),
        ((2.5, 1.5, 1.5), (1, 2, 2), (1.3, 2.2, -0.6)),
        ((3, 3), 0.6, (1.4, 0.2)),
    ],
)
def test_it_finds_the_psf_of_a_noisy_bead_that_is_off_centre(widths, finer, shift):
    image, true = bead(widths, finer=finer, shift=shift)
    psf = psf_from_bead(image, spacing=65 / np.array(finer), to_spacing=65)
    assert psf.min() >= 0
    assert psf.sum() == pytest.approx(1, abs=1e-5)
    assert difference(psf, true) < 0.06
    assert np.allclose(ndimage.center_of_mass(psf**2), np.array(psf.shape) // 2, atol=0.03)


def test_the_noise_of_a_wide_frame_adds_no_pedestal():
    image, true = bead((2, 2), peak=300, size=300, shift=(60.3, -80.6))
    psf = psf_from_bead(image)
    assert max(psf.shape) < 60
    assert difference(psf, true) < 0.12


def test_hot_and_missing_pixels_and_spare_axes_do_no_harm():
    image, true = bead((2, 2))
    image = image.astype(float)
    image[5, 7], image[22, 25] = 60000, np.nan
    assert difference(psf_from_bead(image[None])[0], true) < 0.06


@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_bead_with_no_noise_is_not_taken_for_saturated(shift):
    squares = (np.arange(32) - 16 - shift) ** 2
    true = np.exp(-np.add.outer(*[np.arange(-9, 10) ** 2] * 2) / 8)
    psf = psf_from_bead(np.exp(-np.add.outer(squares, squares) / 8))
    assert difference(psf, true / true.sum()) < 0.01


@pytest.mark.parametrize("widths", [(2, 2), (3, 1.5, 1.5)])
def test_it_says_what_is_wrong_with_a_bead(widths):
    image, true = bead(widths)
    with pytest.warns(UserWarning, match="saturated"):
        psf_from_bead(np.minimum(image, 1500))
    with pytest.warns(UserWarning, match="cuts the bead along axis 0"):
        psf_from_bead(image[22:])
    for share in (0.25, 0.9):
        other = share * bead(widths, shift=(0, 12, 13)[-len(widths) :], offset=0)[0]
        with pytest.warns(UserWarning, match="several beads"):
            assert difference(psf_from_bead(image + other), true) < 0.1


def test_a_measured_hollow_bead_is_one_bead():
    psf = psf_from_bead(np.load(data_file("bead.npz"))["stack"])
    assert np.allclose(ndimage.center_of_mass(psf**2), np.array(psf.shape) // 2, atol=0.1)


def test_bad_input_is_named():
    image = bead((2, 2))[0]
    for arguments, options, message in [
        (np.ones(30), {}, "one channel"),
        (np.ones((30, 30, 3)), {}, "one channel"),
        (np.ones((30, 30)), {}, "no bright bead"),
        (bead((2, 2), peak=0)[0], {}, "no bright bead"),
        (5000 - image, {}, "pass -image"),
        (image, {"to_spacing": 2}, "needs spacing"),
        (image, {"spacing": (1, 2, 3)}, "one for each axis"),
        (image, {"spacing": -1}, "spacing must be"),
        (image, {"spacing": 65, "to_spacing": 0.13}, "same units"),
    ]:
        with pytest.raises(ValueError, match=message):
            psf_from_bead(arguments, **options)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(psf_from_bead)(image)


def recorded(flaw, ndim):
    """A bead's picture or stack with that flaw, and the PSF."""
    image, true = bead((3, 1.6, 1.6)[-ndim:], shift=(-0.6, 1.2, 2.3)[-ndim:], size=40)
    image, places = image.astype(float), np.indices(image.shape)
    first, x = places[0], places[-1]
    if flaw == "slope":
        image += 2 * x - 1.5 * places[-2]
    if flaw == "bleaching":
        image += (150 + x) * np.exp(-first / 9)
    if flaw in ("corners", "missing corners"):
        image[(x < 0.35 * first - 2) | (x > 41 - 0.35 * (39 - first))] = (
            np.nan if " " in flaw else 0
        )
    if flaw == "hot":
        image[..., 17, 20] += 3000
        image[..., 5:7, 30] += 20000
    if flaw == "ray":
        image[(20,) * (ndim - 2) + (np.arange(8, 17), np.arange(14, 23))] += 30000
    if flaw == "wide ray on the flank":
        image[22, 17:19, 15:26] += 8000
    return image, true


@pytest.mark.parametrize(
    ("flaw", "ndim"),
    [
        *((f, n) for f in ("slope", "corners", "missing corners", "hot", "ray") for n in (2, 3)),
        *(("bleaching", 3), ("wide ray on the flank", 3)),
    ],
)
def test_what_the_recording_adds_is_taken_out(flaw, ndim):
    image, true = recorded(flaw, ndim)
    assert difference(psf_from_bead(image), true) < 0.07


@pytest.mark.parametrize("pixel", [65, 130, 200])
def test_the_rings_and_cones_of_a_bright_bead_are_not_taken_for_faults(pixel):
    true = microscope_psf((250, pixel, pixel), wavelength=520, aperture=1.3, shape=(13, 81, 81))
    image = np.random.default_rng(0).poisson(100 + 40000 * true / true.max())
    assert difference(psf_from_bead(image), true) < 0.03


def test_a_sharp_shape_on_zeros_is_kept():
    disc = 1.0 * (np.hypot(*np.indices((15, 15)) - 7) < 5.5)
    with pytest.warns(UserWarning, match="saturated"):
        assert difference(psf_from_bead(disc), disc / disc.sum()) < 0.01


def test_a_haze_that_fills_the_frame_is_kept_and_bleaching_under_it_gets_a_warning():
    true = microscope_psf((300, 100, 100), wavelength=520, aperture=1.3, shape=(31, 41, 41))
    mean = 100 + 40000 * true / true.max()
    psf = psf_from_bead(np.random.default_rng(0).poisson(mean))
    assert psf[:10].sum() == pytest.approx(true[:10].sum(), rel=0.1)
    with pytest.warns(UserWarning, match="background bleaches"):
        psf_from_bead(mean + 300 * np.exp(-np.arange(31) / 4)[:, None, None])
