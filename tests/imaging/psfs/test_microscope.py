"""A microscope's PSF from theory."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap
from scipy import special

import jflex
from jflex import microscope_psf

LENS = {"wavelength": 500, "aperture": 1.2}


def test_a_plane_is_the_airy_pattern():
    psf = microscope_psf((8, 6), **LENS, shape=(101, 120))
    v = 2 * np.pi * 1.2 / 500 * np.hypot(*np.ix_(8 * np.arange(-50, 51), 6 * np.arange(-60, 60)))
    airy = (special.j1(v + 1e-9) / (v + 1e-9)) ** 2
    assert gap(psf, airy / airy.sum()) < 2e-3


@pytest.mark.parametrize(("immersion", "index"), [(None, 1.333), ("Oil", 1.515), (1.4, 1.4)])
def test_along_the_axis_it_is_a_squared_sinc(immersion, index):
    axis = microscope_psf((100, 8, 8), **LENS, immersion=immersion, shape=(41, 3, 3))[:, 1, 1]
    expected = np.sinc(1.2**2 * 100 * np.arange(-20, 21) / (2 * index * 500)) ** 2
    assert gap(axis / axis.max(), expected) < 2e-3


def test_it_is_the_psf_that_comes_with_the_nucleus():
    _, psf, spacing = cases.nucleus()
    lens = {"wavelength": 461, "aperture": 1.45, "immersion": 1.512}
    assert gap(microscope_psf(spacing, **lens, shape=psf.shape), psf) < 0.02


@pytest.mark.parametrize("spacing", [100, (60, 900), (400, 150, 150)])
def test_the_usual_box_is_centred_in_any_unit(spacing):
    psf = microscope_psf(spacing, **LENS)
    assert psf.sum() == pytest.approx(1, rel=1e-5) and gap(psf, np.flip(psf)) < 1e-6
    assert psf.argmax() == psf.size // 2
    assert gap(microscope_psf(np.divide(spacing, 1000), wavelength=0.5, aperture=1.2), psf) < 1e-6


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    def psf(aperture):
        return microscope_psf((300, 100, 100), wavelength=500, aperture=aperture, shape=(5, 9, 9))

    apertures = np.float32([0.9, 1.3])
    both = jax.jit(jax.vmap(lambda a: (psf(a), jax.grad(lambda a: jnp.sum(psf(a) ** 2))(a))))
    with jax.enable_x64(False):
        psfs, slopes = both(apertures)
    for aperture, traced, slope in zip(apertures.tolist(), psfs, slopes, strict=True):
        up, down = (np.sum(np.float64(psf(aperture + h)) ** 2) for h in (0.01, -0.01))
        assert traced.dtype == "f4" and gap(traced, psf(aperture)) < 0.02
        assert float(slope) == pytest.approx((up - down) / 0.02, rel=0.05)
    with pytest.raises(TypeError, match="Give shape"):
        jax.jit(lambda aperture: microscope_psf(100, wavelength=500, aperture=aperture))(1.0)


@pytest.mark.parametrize(
    ("spacing", "options", "message"),
    [
        (0.1, {}, "one unit"),
        (100, {"wavelength": 0.5}, "one unit"),
        (-100, {}, "spacing must be"),
        ((100,), {}, "neither a picture nor a stack"),
        ((100, 100), {"shape": (5, 5, 5)}, "as many entries"),
        (100, {"immersion": "air"}, "below the index"),
        (100, {"aperture": 60}, "below the index"),
        (100, {"immersion": "milk"}, "one of air, water"),
    ],
)
def test_mistakes(spacing, options, message):
    with pytest.raises(ValueError, match=message):
        jflex.microscope_psf(spacing, **LENS | options)
