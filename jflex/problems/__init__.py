"""Test problems, point spread functions and phantoms. None needs a download."""

from jflex.problems._examples import (
    Example,
    add_noise,
    atmospheric_blur,
    defocus,
    haar_signal,
    heat,
    photograph,
    tomography,
)
from jflex.problems._images import camera, shepp_logan, sparse_scene
from jflex.problems._psfs import disk_psf, gaussian_psf, motion_psf, speckle_psf

__all__ = [
    "Example",
    "add_noise",
    "atmospheric_blur",
    "camera",
    "defocus",
    "disk_psf",
    "gaussian_psf",
    "haar_signal",
    "heat",
    "motion_psf",
    "photograph",
    "shepp_logan",
    "sparse_scene",
    "speckle_psf",
    "tomography",
]
