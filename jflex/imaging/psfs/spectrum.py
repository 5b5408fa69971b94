"""How well a PSF explains a picture's power spectrum. This test is independent of the edges that
the PSF was fitted to.

A sharp scene's spectrum falls smoothly with the frequency, though it may differ with the direction.
A blur multiplies it by the PSF's own, which has dips, and the noise adds a floor. The misfit of
that model is Whittle's negative log-likelihood, with heavier tails so that the peaks of a regular
pattern count for little.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from jflex.core.inputs import Shape
from jflex.imaging.psfs.alternation import laplacian_spectrum
from jflex.imaging.psfs.kernels import central_lags, point, response_at
from jflex.imaging.psfs.patches import LEAST_NOISE, Picture
from jflex.operators.blur.convolution import fast_size

_DIRECTIONS = 16  # in which the scene has its own power
_HIGHEST = 0.4  # cycles a pixel: past this, a camera's processing decides the spectrum
_TAILS = 4  # the shape of the powers' Lomax distribution, which is exponential in the limit
_TAPERED = 0.15  # of a patch, at each end
_LEAK = 1e-4  # the share of the mean power that the taper lets into a dip


class Fit(NamedTuple):
    """The negative log-likelihood for each frequency, and the coefficients of the models of the
    scene's and the noise's log-power."""

    misfit: float
    parameters: np.ndarray


class Spectrum:
    """The spectrum of some patches' gradients, which is flat enough that little leaks across it.

    The patches may have been shrunk by `scale`. PSFs are given at full size all the same.
    """

    def __init__(self, patches: Picture, scale: float = 1) -> None:
        self._grid = tuple(map(fast_size, patches.values.shape[1:]))
        down, across = np.ix_(scipy.fft.fftfreq(self._grid[0]), scipy.fft.rfftfreq(self._grid[1]))
        radii, angles = np.hypot(down, across), np.arctan2(down, across)
        self._frequencies = scale * down.ravel(), scale * across.ravel()
        self._used = (radii > 2 / min(self._grid)) & (radii < _HIGHEST)
        radii, angles = radii[self._used], angles[self._used]
        self._noise = laplacian_spectrum(self._grid)[self._used]
        least = (LEAST_NOISE * float(np.ptp(patches.values))) ** 2 * self._noise
        self._power = _periodogram(patches, self._grid)[self._used] + least
        # Each ring of frequencies counts alike, or the many that hold only noise would decide.
        self._weights = (1 / radii / (1 / radii).sum()).astype(np.float32)

        turns = angles / np.pi - np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS
        tents = np.maximum(1 - _DIRECTIONS * np.abs(turns - turns.round()), 0)
        octaves = np.log(10 * radii)
        self._scene_terms = np.vstack([tents, octaves, octaves**2]).astype(np.float32)
        # Demosaicing and compression take more of the noise, the finer it is.
        self._noise_terms = np.vstack([np.ones_like(radii), 10 * radii**2]).astype(np.float32)

        scene = np.log(np.average(self._power, weights=radii**-3))
        floor = 2 * np.log(patches.noise)
        start = np.array([scene] * _DIRECTIONS + [0, 0, floor, 0], np.float32)
        self.unblurred = self.fit(point(), start)
        # What one free number gains by chance alone (Akaike).
        self.chance = float((self._weights**2).sum()) / len(patches.values)

    def gain(self, psf: np.ndarray) -> float:
        """How much lower the misfit is with this PSF than with none."""
        return self.unblurred.misfit - self.fit(psf, self.unblurred.parameters).misfit

    def fit(self, psf: np.ndarray, start: np.ndarray, steps: int = 12) -> Fit:
        """The best scene and noise for this PSF, by Fisher's scoring."""
        response = response_at(psf, *self._frequencies)[self._used]
        blur = np.abs(response) ** 2 + _LEAK * (psf**2).sum()
        fit, scene, model = self._evaluated(blur, start)
        for _ in range(steps):
            share = scene / model
            slopes = np.vstack([self._scene_terms * share, self._noise_terms * (1 - share)])
            weighted = slopes * self._weights
            curvature = weighted @ slopes.T + 1e-5 * np.eye(len(start))
            excess = (_TAILS + 2) * (self._power - model) / (_TAILS * model + self._power)
            step = np.linalg.solve(curvature, weighted @ excess)
            step = (step / max(np.abs(step).max() / 3, 1)).astype(np.float32)
            trials = (self._evaluated(blur, fit.parameters + step / 2**i) for i in range(5))
            last, same = fit, (fit, scene, model)
            fit, scene, model = next((t for t in trials if t[0].misfit < last.misfit), same)
            if last.misfit - fit.misfit < 2e-4:
                break
        return fit

    def cepstrum(self, shape: Shape) -> np.ndarray:
        """The transform of what a sharp scene leaves unexplained. A blur with sharp ends makes it
        negative at the lags from one end to the other."""
        _, scene, model = self._evaluated(np.ones(1, np.float32), self.unblurred.parameters)
        ripple = np.zeros(self._used.shape, np.float32)
        # 0.05 bounds the logarithm, whose mean is then −0.4 where the model is right.
        excess = np.log(self._power / model + 0.05) + 0.4
        ripple[self._used] = np.sqrt(self._weights) * scene / model * excess
        return central_lags(ripple, self._grid, shape)

    def _evaluated(self, blur: np.ndarray, logs: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        scene = blur * np.exp(logs[:-2] @ self._scene_terms)
        model = scene + self._noise * np.exp(logs[-2:] @ self._noise_terms)
        misfits = np.log(model) + (_TAILS + 1) * np.log1p(self._power / (_TAILS * model))
        return Fit(float(self._weights @ misfits), logs), scene, model


def _periodogram(patches: Picture, grid: Shape) -> np.ndarray:
    rows, columns = (n - 1 for n in patches.values.shape[1:])
    window = np.outer(_taper(rows), _taper(columns)).astype(np.float32)
    slopes = (np.diff(patches.values, axis=axis)[:, :rows, :columns] for axis in (1, 2))
    spectra = (scipy.fft.rfft2(window * (slope - slope.mean()), grid) for slope in slopes)
    power = np.sum([np.abs(spectrum) ** 2 for spectrum in spectra], (0, 1))
    return power / (window**2).sum() / len(patches.values)


def _taper(size: int) -> np.ndarray:
    inward = 0.5 - np.abs((np.arange(size) + 0.5) / size - 0.5)
    return np.sin(np.pi / 2 * np.minimum(inward / _TAPERED, 1)) ** 2
