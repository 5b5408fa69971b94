"""Estimate a PSF of any shape from the edges of a picture.

This is alternating minimisation, from coarse pixels to fine (Cho and Lee 2009; Xu, Zheng and Jia
2013). One fit finds a cartoon: a sharp picture with few edges, which the PSF blurs into the data.
The other finds the PSF that does so best. Both compare gradients. At each scale the cartoon begins
with the strongest edges, and then admits weaker ones.

A cartoon is never the scene, and its errors are greatest where the scene has most of its power, as
across stripes and long edges. So in the fit of the PSF no direction counts for more than the rest.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from scipy.fft import irfft2, rfft2

from jflex.core.inputs import Shape
from jflex.core.numerics import abs2
from jflex.imaging.psfs.kernels import boxed, central_lags, cleaned, enlarged, normalised, transfer
from jflex.imaging.psfs.patches import Picture
from jflex.operators.blur.convolution import fast_size

_RATIO = 2**0.5  # between one scale and the next
_COARSEST = 40  # pixels along the picture's shorter side
_MARGIN = 3  # pixels by which the PSF may grow at each scale
# The weakest edge that each turn's cartoon keeps, over the picture's root mean square gradient.
_COARSE_EDGES, _FINE_EDGES = np.geomspace(1.6, 0.4, 10), np.geomspace(1.6, 0.1, 20)
_LAST_EDGES = np.geomspace(0.8, 0.08, 12)  # of the turns that polish the PSF
_ROUGH = 0.5  # a cartoon that keeps no weaker edges than this
_CARTOON_STEPS, _PSF_STEPS = 4, 25  # in each turn; both go on from the turn before
_MOMENTUM = 0.6  # of the PSF while it is polished, since it then moves slowly and one way
_LAGS = 24  # pixels: the spectrum is smoothed until it shows no pattern that lasts longer
_RINGS = 48  # to a cycle a pixel
# Of the PSF's peak, below which it is noise: in a result, in a rough turn, and in a starting guess.
_CUT, _ROUGH_CUT, _FAINT = 0.02, 0.03, 0.05


def from_edges(picture: Picture, reach: Shape) -> list[np.ndarray]:
    """The PSF at each scale, and last the polished one. At full scale it goes at most `reach`
    pixels from its centre along each axis."""
    shrinking = max(min(min(picture.values.shape) / _COARSEST, max(reach) / 2), 1)
    psfs: list[np.ndarray] = []
    for level in range(int(np.log(shrinking) / np.log(_RATIO)), -1, -1):
        scale = _RATIO**-level
        psf = at_next_scale(psfs[-1]) if psfs else normalised(np.outer([1, 4, 1], [1, 4, 1]))
        psf = boxed(psf, [min(int(most * scale) + 2, most) for most in reach], _MARGIN)
        patches = picture.shrunk(scale).best_patches(max(psf.shape))
        psfs.append(_alternated(patches, psf, _COARSE_EDGES if level else _FINE_EDGES))
    psf = boxed(cleaned(psfs[-1], _FAINT), reach, _MARGIN)
    return [*psfs, boxed(_alternated(patches, psf, _LAST_EDGES, polish=True), reach)]


def at_next_scale(psf: np.ndarray) -> np.ndarray:
    """On the finer pixels, less the faint rim that interpolation adds."""
    return cleaned(enlarged(psf, _RATIO), _FAINT)


class _Data(NamedTuple):
    """Patches in the middle of a periodic grid, with room for the scene that the PSF reaches."""

    grid: Shape
    inside: np.ndarray
    unknown: np.ndarray  # 1 where a gradient is not measured
    gradients: np.ndarray  # 0 there
    laplacian: np.ndarray  # the spectrum of DᵀD, where D takes gradients
    padded: np.ndarray  # the patches, continued past their frames

    @classmethod
    def of(cls, patches: Picture, psf: np.ndarray) -> Self:
        frame = patches.values.shape[1:]
        grid = tuple(fast_size(n + size + 2) for n, size in zip(frame, psf.shape, strict=True))
        room = [(0, 0), *((n // 2, (n + 1) // 2) for n in np.subtract(grid, frame))]
        inside = np.pad(np.ones((1, *frame), bool), room)
        edged = np.pad(patches.values, room, "edge")
        known = np.stack([inside & np.roll(inside, -1, axis) for axis in (-2, -1)])
        laplacian = laplacian_spectrum(grid)

        # What lies past the frame must look blurred too, or the first cartoon rings.
        blur, padded = transfer(psf, grid), edged
        passed = abs2(blur) / (abs2(blur) + 0.05 * laplacian)
        laplacian[0, 0] = 1  # no gradient shows the mean, so anything will do
        for response in (blur, passed, passed, passed):
            padded = np.where(inside, edged, irfft2(rfft2(padded) * response, grid))
        unknown = (~known).astype(np.float32)
        return cls(grid, inside, unknown, _gradients(edged) * known, laplacian, padded)

    def completed(self, guess: np.ndarray) -> np.ndarray:
        """The spectrum of DᵀDb, with the gradients that are not measured taken from `guess`."""
        return rfft2(divergence(self.gradients + self.unknown * _gradients(guess)))


def _alternated(
    patches: Picture, psf: np.ndarray, edges: np.ndarray, *, polish: bool = False
) -> np.ndarray:
    """Shrinking the cartoon's edges draws the PSF out of a poor guess, but biases it. So to
    `polish` a good guess, they are shrunk less."""
    data, noise = _Data.of(patches, psf), patches.noise**2
    grid, laplacian, count = data.grid, data.laplacian, patches.values.size
    mean_square = float((data.gradients**2).sum()) / (2 * count)
    signal = max(mean_square - 2 * noise, noise / 100)
    target, slopes = data.completed(data.padded), _gradients(data.padded)
    dual, last = np.zeros_like(slopes), psf

    for turn, edge in enumerate(edges.tolist()):
        if polish:
            psf, last = normalised(np.maximum(psf + _MOMENTUM * (psf - last), 0)), psf

        # What the cartoon leaves out counts as white noise in the gradients. The camera's noise is
        # white in the picture instead, so `trust` falls toward the high frequencies.
        blur, variance = transfer(psf, grid), edge**2 * signal + noise
        trust = variance / (variance + noise * laplacian)
        gain = float((trust * abs2(blur)).mean())

        # The cartoon, by ADMM. Its shrinkage is the non-negative garrote, which leaves strong edges
        # nearly as they are and sets weak ones to zero.
        inverse = 1 / (laplacian * (trust * abs2(blur) + 2 * gain))
        from_data, from_edges = blur.conj() * (trust * inverse) * target, 2 * gain * inverse
        doubt = variance / gain  # the variance with which the data give one of its gradients
        for _ in range(_CARTOON_STEPS * (1 if turn else 2)):
            slopes += dual
            strength = slopes[0] ** 2 + slopes[1] ** 2
            spared = 1 - (doubt / np.maximum(strength, doubt)) ** (1 + polish)
            kept = slopes * spared
            dual = slopes - kept
            cartoon = from_data + from_edges * rfft2(divergence(kept - dual))
            slopes = _gradients(irfft2(cartoon, grid))
        target = data.completed(irfft2(cartoon * blur, grid))

        # The PSF. The cartoon has taken some noise from the data, which must not count as blur.
        power = laplacian * abs2(cartoon).sum(axis=0)
        even = _evened(power, grid)
        auto = even * trust * (power + noise * count * laplacian * (laplacian + 2) / 4)
        cross = even * trust * (cartoon.conj() * target).sum(axis=0)
        if edge < _ROUGH:
            psf = _fitted(psf, auto, cross, grid)
            continue
        # The edges of a rough cartoon are uncertain. Their variance enters the PSF's normal
        # equations as a ridge (Levin and others 2011).
        strength *= spared**2 * data.inside
        ridge = doubt * float((strength / (strength + 2 * doubt)).sum())
        psf = cleaned(_fitted(psf, auto + even * ridge, cross, grid), _ROUGH_CUT)
    return cleaned(psf, _CUT)


def _evened(power: np.ndarray, grid: Shape) -> np.ndarray:
    """Weights that bring each frequency's power down to what is usual at its distance from 0."""
    down, across = (np.exp(-0.5 * (scipy.fft.fftfreq(n) * n / _LAGS) ** 2) for n in grid)
    power = rfft2(irfft2(power, grid) * np.outer(down, across).astype(np.float32)).real
    power = np.maximum(power, 1e-6 * power.mean() + np.finfo(np.float32).tiny)
    radii = _RINGS * np.hypot(scipy.fft.fftfreq(grid[0])[:, None], scipy.fft.rfftfreq(grid[1]))
    rings = radii.astype(int).ravel()
    usual = np.bincount(rings, np.log(power).ravel()) / np.maximum(np.bincount(rings), 1)
    return np.minimum(np.exp(usual, dtype=np.float32)[rings].reshape(power.shape) / power, 1)


def _fitted(psf: np.ndarray, auto: np.ndarray, cross: np.ndarray, grid: Shape) -> np.ndarray:
    """Steps of FISTA toward the non-negative k that minimises Σ auto |k̂|² − 2 Re(cross k̂*)."""
    rows, columns = psf.shape
    lags = central_lags(auto, grid, (2 * rows - 1, 2 * columns - 1))
    small = tuple(map(fast_size, lags.shape))
    gram, wanted = transfer(lags, small).real, central_lags(cross, grid, psf.shape)
    fit = ahead = psf
    for step in range(_PSF_STEPS):
        slope = irfft2(rfft2(ahead, small) * gram, small)[:rows, :columns] - wanted
        fit, last = np.maximum(ahead - slope / gram.max(), 0), fit
        ahead = fit + step / (step + 3) * (fit - last)
    return normalised(fit) if fit.sum() > 0 else psf


def laplacian_spectrum(grid: Shape) -> np.ndarray:
    """The eigenvalues of DᵀD, laid out as by `rfft2`."""
    down, across = scipy.fft.fftfreq(grid[0])[:, None], scipy.fft.rfftfreq(grid[1])
    return (4 * np.sin(np.pi * down) ** 2 + 4 * np.sin(np.pi * across) ** 2).astype(np.float32)


def _gradients(x: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(x, -1, axis) - x for axis in (-2, -1)])


def divergence(slopes: np.ndarray) -> np.ndarray:
    """The adjoint of `_gradients`."""
    return np.roll(slopes[0], 1, -2) - slopes[0] + np.roll(slopes[1], 1, -1) - slopes[1]
