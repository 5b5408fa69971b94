"""Data as files have them are taken rightly, or the true cause is named."""

import jax
import numpy as np
import pytest
from helpers import gap, random
from PIL import Image
from skimage.transform import radon

import jflex
from jflex import problems

PHANTOM, DEGREES = np.asarray(problems.shepp_logan(32)), np.arange(0.0, 180, 6)
SINOGRAM = np.pad(radon(PHANTOM, DEGREES).T, [(0, 0), (4, 4)]) / 4
SCAN = jflex.ParallelBeam((32, 32), np.deg2rad(DEGREES), detectors=40)
KSPACE = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(PHANTOM))) + random((32, 32), 0, complex)
BLUR = jflex.Blur(jflex.problems.disk_psf(2), (32, 32))
MRI = jflex.Fourier(np.ones((32, 32)))


def checked(A, b, **options):
    """Check the arguments of a solve and trace it, without compiling. A warning is an error."""
    return jax.eval_shape(lambda: jflex.solve(A, b, lam=1, max_steps=1, **options).x).shape


@pytest.mark.parametrize("flat", [1, 300, 60000])
def test_counts_with_no_logarithm(flat):
    counts = np.random.default_rng(0).poisson(max(flat, 300) * np.exp(-SINOGRAM)) / max(flat, 300)
    with pytest.warns(UserWarning, match=r"transmitted.*-np.log\(b / flat\)"):
        checked(SCAN, flat * counts)
    assert checked(SCAN, -np.log(counts)) == (32, 32)


def test_line_integrals_are_not_taken_for_counts():
    radii = np.hypot(*np.mgrid[-15.5:16, -15.5:16])
    narrow = jflex.ParallelBeam((32, 32), np.deg2rad(DEGREES), detectors=16, center=0)
    for A in SCAN, narrow:
        for x in PHANTOM, -PHANTOM, 1.0 * (abs(radii - 12) < 1), np.ones((32, 32)):
            assert checked(A, A(x)) == (32, 32)


@pytest.mark.parametrize(
    ("A", "b", "measured"),
    [
        (MRI, KSPACE, np.arange(32) >= 9),
        (MRI, KSPACE, np.arange(32)[:, None] != 3),
        (MRI, np.round(KSPACE), random((32, 32)) > 0),
        (2 * MRI, KSPACE, np.arange(32) >= 9),
        (SCAN, SINOGRAM, DEGREES[:, None] < 150),
        (BLUR, np.asarray(BLUR(PHANTOM)) + 0.1, np.add(*np.indices((32, 32))) > 14),
    ],
    ids=["short echo", "lost line", "integers", "scaled", "missing views", "a turned frame"],
)
def test_zeros_that_were_never_measured(A, b, measured):
    with pytest.warns(UserWarning, match="never measured.*mask or angles.*weights"):
        checked(A, b * measured)
    assert checked(A, b) == checked(A, b * measured, weights=measured) == (32, 32)


def test_a_black_field_is_not_taken_for_a_fill():
    light = np.asarray(BLUR(1.0 * (np.hypot(*np.indices((32, 32)) - 15.5) < 8))).clip(0).round(9)
    for photons in 0.3, 3, 30, 3000:
        assert checked(BLUR, np.random.default_rng(0).poisson(photons * light)) == (32, 32)
    wide = jflex.Blur(BLUR.psf, (300, 300))
    for background in 0.5, 2, 3:
        assert checked(wide, np.random.default_rng(0).poisson(background, (300, 300))) == (300, 300)


def test_a_palette():
    grey = Image.fromarray(np.uint8(255 * PHANTOM))
    for image in grey.convert("RGB").quantize(16), grey.convert("RGB").convert("HSV"):
        with pytest.raises(ValueError, match=r"image .*convert\('RGB'\)"):
            jflex.deblur(image, [[1]])

    grey.putpalette(np.outer(np.arange(256), [0, 1, 0]).ravel().tolist())  # a green stain
    assert grey.mode == "P"
    assert gap(jflex.Blur([[1]], (32, 32))(grey), np.uint8(255 * PHANTOM)) == 0


def test_a_tiled_picture_warns_once_and_counts_all_its_zeros():
    measured = np.add(*np.indices((100, 100))) > 70
    image = measured * (1 + 0.01 * random((100, 100)))
    with pytest.warns(UserWarning, match=f"zero in {np.sum(~measured)} entries") as caught:
        jflex.deblur(image, BLUR.psf, prior=jflex.TV(), lam=1e-3, max_steps=1, tile=60)
    assert len(caught) == 1
