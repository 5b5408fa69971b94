"""Each mistake gets a message with the argument, the cause and the cure."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import run_python

import jflex
from jflex import FISTA, FLSQR, TV, Blur, Discrepancy, Lp, ParallelBeam, Wavelet, as_operator, solve

b = np.ones((8, 10))
A = Blur(np.ones((3, 3)), b.shape)
CT = ParallelBeam((8, 8), [0, 1, 2], detectors=12)
SLICES = ParallelBeam((2, 8, 8), [0, 1, 2], detectors=12)
COILS = jflex.Fourier(np.ones((8, 8)), coils=np.ones((4, 8, 8)))
HOLED = np.where(np.eye(8, 10), np.nan, 1)
NETWORK = jflex.Reweighted(lambda context: 1.0)

MISTAKES = [
    (lambda: solve(A, HOLED), "b holds NaN … 8 of 80 … Replace"),
    (lambda: jax.jit(lambda: solve(A, HOLED))(), "b holds NaN"),
    (lambda: solve(A, b, x0=np.ma.masked_invalid(HOLED)), "x0 has 8 masked … filled"),
    (lambda: solve(A, HOLED, weights=np.arange(10)), "b holds NaN … weight is not zero … 7 of 80"),
    (lambda: solve(A, b, weights=-b), "weights must be … positive … -1"),
    (lambda: solve(A, b, weights=0), "weights are all zero"),
    (lambda: solve(A, b, weights=np.ones(8)), "weights has shape (8,) … (8, 10)"),
    (lambda: solve(A, b, bounds=0), "bounds must be a pair … (0, None)"),
    (lambda: solve(A, b, bounds=(b, 0.5)), "bounds … lower is above the upper"),
    (lambda: solve(A, b, bounds=(b.T, None)), "lower of bounds has shape (10, 8)"),
    (lambda: solve(A, 1j * b, bounds=(0, None)), "bounds need a real x … x.real"),
    (lambda: solve(A, b, bounds=(0, 1), method=FLSQR()), "FLSQR … bounds … MMGKS"),
    (
        lambda: solve(A, b, bounds=(0, 1), prior=Lp(transform=Wavelet()), method=FISTA(), lam=1),
        "bounds … Wavelet … FISTA … MMGKS",
    ),
    (
        lambda: solve(A, b, bounds=(0, 1), prior=jflex.GroupLp(0), method=FISTA(), lam=1),
        "bounds … GroupLp … MMGKS",
    ),
    (lambda: solve(A, b, noise=0.01), "noise is 0.01 … Poisson()"),
    (lambda: solve(A, b, noise=jflex.Outliers(), method=FISTA()), "FISTA … Outliers … MMGKS"),
    (lambda: solve(A, -b, noise=jflex.Poisson()), "b holds -1 … negative … background"),
    (lambda: solve(A, b / 3, noise=jflex.Poisson()), "b holds fractions … gain"),
    (lambda: solve(A, 1j * b, noise=jflex.Poisson()), "Poisson() needs real counts"),
    (lambda: solve(A, b, noise=jflex.Poisson(gain=[1, 2])), "gain has shape (2,) … (8, 10)"),
    (lambda: jflex.Poisson(gain=0), "gain must be … positive"),
    (lambda: solve(A, b, prior=2 * Lp(), method=FLSQR()), "FLSQR … this prior … MMGKS"),
    (lambda: -1 * TV(), "factor in c * prior … positive"),
    (lambda: TV(order=3), "order must be 1 … 2"),
    (lambda: solve(A, b, prior=TV(spacing=[1, 2, 3])), "spacing has 3 entries … 2 axes"),
    (lambda: jflex.deblur(np.nan * b, np.ones((3, 3))), "image holds nothing but NaN"),
    (lambda: solve(A, b, x0=HOLED), "x0 holds NaN"),
    (lambda: Blur([1, np.inf], 8), "psf holds NaN or infinity"),
    (lambda: Blur(np.zeros(3), 8), "psf is all zeros"),
    (lambda: solve(scipy.sparse.csr_array(HOLED), np.ones(8)), "A holds NaN"),
    (lambda: solve(A, "image.png"), "b must be an array of numbers"),
    (lambda: solve(A, [[1, 2], [3]]), "b is ragged"),
    (lambda: solve(CT, np.ones((12, 3))), "b has shape (12, 3) … (3, 12) … transposed … b.T"),
    (lambda: solve(A, b.ravel()), "(80,) … (8, 10) … flattened … reshape"),
    (lambda: solve(SLICES, np.ones((3, 2, 12))), "another order … b.transpose(1, 0, 2)."),
    (lambda: solve(SLICES, np.ones((12, 1, 3, 2))), "b.squeeze().transpose(2, 1, 0)."),
    (lambda: solve(COILS, np.ones((8, 8, 4))), "b.transpose(2, 0, 1) … equal length"),
    (lambda: solve(SLICES, np.ones((6, 12))), "flattened … reshape((2, 3, 12))"),
    (lambda: solve(SLICES, np.ones((3, 24))), "(3, 24) … Build A for this shape"),
    (lambda: solve(A, np.ones((8, 10, 2))), "imaginary … b[..., 0] + 1j * b[..., 1] … colour"),
    (lambda: solve(A, np.ones((2, 8, 10))), "imaginary … b[0] + 1j * b[1] … batch"),
    (lambda: solve(A, np.ones((8, 10), [("r", "f4"), ("i", "f4")])), "b['r'] + 1j * b['i']"),
    (lambda: solve(A, np.ones((4, 8, 10))), "(4, 8, 10) … batch … jax.vmap"),
    (lambda: solve(A, np.ones((8, 10, 3))), "(8, 10, 3) … colour"),
    (lambda: solve(np.ones((5, 4)), np.ones(6)), "b has shape (6,) … (5,)"),
    (lambda: solve(np.ones((3, 3)), b), "(8, 10) … (3,) … Blur"),
    (lambda: solve(A, b, x_true=b.T), "x_true has shape (10, 8)"),
    (lambda: solve(A, b, lam=jflex.Optimal(b.T)), "x_true has shape (10, 8)"),
    (lambda: solve(np.ones((5, 4)), np.ones(5), method=jflex.FGMRES()), "square … (5, 4) … FLSQR"),
    (lambda: solve(A, b, lam=-1), "lam must be … positive … -1"),
    (lambda: solve(A, b, lam=[[1, 2]]), "lam … must be one number … vmap"),
    (lambda: solve(A, b, lam="gcv"), "lam is 'gcv' … rule"),
    (lambda: solve(A, b, lam=jflex.GCV), "lam is the class GCV … GCV(...)"),
    (lambda: solve(A, b, prior=Wavelet()), "prior is Wavelet … Lp(1, transform="),
    (lambda: solve(A, b, method="flsqr"), "method is 'flsqr' … FLSQR()"),
    (lambda: solve(A, b, stop=False), "stop is False … None"),
    (
        lambda: solve(A, b, stop=jflex.SmallResidual(), lam=1),
        "SmallResidual … no target … residual_norm",
    ),
    (lambda: solve(A, b, max_steps=0), "max_steps must be at least 1"),
    (lambda: solve(A, b, max_steps=2.5), "max_steps must be a whole number"),
    (lambda: solve(A, b, gradient="exact"), "gradient='exact' … 'unrolled'"),
    (lambda: solve(A, b, lam=1, gradient="implicit"), "implicit … FLSQR … MMGKS"),
    (
        lambda: solve(A, b, prior=TV(), lam=jflex.GCV(), gradient="implicit"),
        "implicit … GCV … Discrepancy",
    ),
    (lambda: solve(A, b, prior=TV(), method=FLSQR()), "FLSQR … no inverse … MMGKS"),
    (lambda: solve(A, b, prior=TV(), method=FISTA(), lam=1), "FISTA … no inverse … MMGKS"),
    (lambda: solve(A, b, prior=TV(), keep_basis=True), "keep_basis … MMGKS"),
    (lambda: solve(A, b, method=jflex.IRN()), "lam must be a number … IRN … MMGKS"),
    (lambda: solve(A, b, method=FISTA(), lam=Discrepancy(1)), "lam must be a number … FISTA"),
    (lambda: solve(A, b, prior=NETWORK, method=FISTA(), lam=1), "Reweighted … proximal … MMGKS"),
    (lambda: solve(A, b, prior=NETWORK, method=jflex.SpaRSA(), lam=1), "SpaRSA … Reweighted"),
    (
        lambda: solve(A, b, prior=jflex.Reweighted(lambda c: jnp.ones(3))),
        "weights of shape (3,) … (8, 10)",
    ),
    (lambda: solve(A, b, prior=Lp(scale=np.ones(3))), "scale has shape (3,) … (8, 10)"),
    (
        lambda: solve(A, b, prior=Lp(scale=np.arange(10)), method=jflex.FLSQR()),
        "scale holds zeros … FLSQR … MMGKS",
    ),
    (lambda: solve(A, b, prior=jflex.GroupLp([0, 1])), "groups has shape (2,)"),
    (lambda: solve(A, b, prior=Lp(transform=Wavelet(levels=4))), "levels=4 … (8, 10) … at most 3"),
    (lambda: solve(A, b, prior=Lp(transform=jflex.Transform(jnp.abs))), "transform is not linear"),
    (
        lambda: solve(A, b, prior=Lp(transform=jflex.Transform(jnp.negative, jnp.positive))),
        "inverse does not undo",
    ),
    (lambda: Discrepancy(-1), "noise_norm must be … positive"),
    (lambda: jflex.Secant(noise_level=np.nan), "noise_level must be finite"),
    (lambda: Discrepancy(), "exactly one of noise_norm … lam=None"),
    (lambda: Lp(0), "p must be … (0, 2]"),
    (lambda: TV(2.5), "p must be … (0, 2] … 2.5"),
    (lambda: Lp(thresholds=1e-3), "thresholds must be a pair"),
    (lambda: Lp(thresholds=(1, 1), smoothing=1), "only one"),
    (lambda: Lp(transform="haar"), "transform must be Wavelet()"),
    (lambda: Wavelet("daub4"), "name='daub4' … 'db4'"),
    (lambda: Wavelet(axes=5)(b), "axes=(5,) … (8, 10)"),
    (lambda: FLSQR(hybrid="r"), "hybrid='r' … 'I' or 'R'"),
    (lambda: Blur([1], 8, boundary="wrap"), "boundary='wrap' … 'periodic'"),
    (lambda: Blur(np.ones((3, 3)), 80), "psf has shape (3, 3) … flattened"),
    (lambda: Blur(np.ones((3, 3)), b), "shape must be a shape … x.shape"),
    (lambda: ParallelBeam((2, 4, 8, 8), [0]), "shape must be (height, width) … vmap"),
    (lambda: ParallelBeam((8, 8), [0], origin=4), "origin has shape () … (row, column)"),
    (
        lambda: jflex.FanBeam((64, 64), [0], source_distance=40, detector_distance=9),
        "source_distance=40 … inside the image … 45.25 … pixels",
    ),
    (lambda: jflex.Fourier(b / 2), "mask must be … true or false … weights"),
    (lambda: jflex.Fourier(0 * b), "mask is false everywhere"),
    (lambda: jflex.Fourier(np.ones((2, 2, 2, 2))), "mask has shape (2, 2, 2, 2) … no axis"),
    (lambda: jflex.Fourier(b, coils=np.ones((8, 10, 4))), "coils has shape (8, 10, 4) … moveaxis"),
    (lambda: jflex.Fourier(b[:, 0], coils=np.ones((4, 8, 10))), "(8,) … broadcast_to"),
    (lambda: jflex.stack([A, CT]), "operators … [(8, 10), (8, 8)]"),
    (lambda: jflex.stack(A), "stack([A, B])"),
    (lambda: ParallelBeam((8, 8), []), "angles has shape (0,)"),
    (lambda: as_operator(jnp.cumsum), "in_shape is missing"),
    (lambda: as_operator(jnp.abs, in_shape=4), "not linear"),
    (lambda: as_operator(lambda x: x + 1, in_shape=4), "not linear … offset"),
    (
        lambda: as_operator(lambda x: jnp.clip(x, -100, 100) + 0.01 * x**2, in_shape=400),
        "not linear",
    ),
    (lambda: as_operator(np.fft.fft, in_shape=4), "jax.numpy … LinearOperator"),
    (lambda: as_operator(b, in_shape=(3, 3)), "in_shape=(3, 3) … (8, 10)"),
    (
        lambda: solve(scipy.sparse.linalg.LinearOperator((2, 2), lambda x: x), [1, 2], lam=0),
        "no rmatvec … FGMRES",
    ),
    (lambda: jflex.deblur(np.ones((8, 9, 10)), np.ones((3, 3))), "(8, 9, 10) … channel_axis"),
    (lambda: jflex.deblur(b, np.ones((3, 3, 3))), "(8, 10) … (3, 3, 3) … one axis for each"),
    (lambda: jflex.deblur(b, np.ones(3), channel_axis=2), "channel_axis=2 … (8, 10) … -1"),
    (
        lambda: jflex.deblur(np.ones((3, 8, 8)), np.ones((5, 5, 3)), channel_axis=0),
        "(5, 5, 3) … psf for each channel … channel_axis=0",
    ),
    (lambda: jflex.deblur(np.ones((2, 6, 8, 8)), np.ones((2, 3, 3, 3))), "three … channel_axis"),
    (lambda: jflex.deblur(200 * b, A.psf, srgb=True), "white is 1 … float64 … 200 … Divide"),
    (lambda: jflex.deblur(np.full((8, 8), 200), A.psf, srgb=True), "int64 … 200 … Divide"),
    (lambda: jflex.deblur(1j * b, A.psf, srgb=True), "srgb=True needs a real image"),
    (lambda: jflex.deblur(b, [[1, -1]]), "psf sums to zero … solve(Blur"),
    (lambda: A @ CT, "(3, 12) … (8, 10)"),
    (lambda: A * A, "A @ B"),
]


@pytest.mark.parametrize(("mistake", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_mistake(mistake, words):
    with pytest.raises(
        (ValueError, TypeError), match="(?s)" + ".*".join(map(re.escape, words.split(" … ")))
    ):
        mistake()


def test_angles_that_look_like_degrees():
    with pytest.warns(UserWarning, match="angles .* degrees.*deg2rad") as caught:
        ParallelBeam((8, 8), np.arange(0, 180, 30))
    assert caught[0].filename == __file__


GOLDEN = np.pi * (5**0.5 - 1) / 2


@pytest.mark.parametrize(
    "angles",
    [GOLDEN * np.arange(50), np.pi / 7.618034 * np.arange(99), np.linspace(0, 6 * np.pi, 40)],
)
def test_radians_past_two_turns_are_no_mistake(angles):
    assert ParallelBeam((8, 8), angles).out_shape[0] == len(angles)  # a warning would be an error
    with pytest.warns(UserWarning, match="degrees"):
        ParallelBeam((8, 8), np.rad2deg(angles))


def test_a_blur_across_channels():
    with pytest.warns(UserWarning, match=r"channels first.*axes=\(1, 2\)"):
        Blur(np.ones((3, 3)), (3, 20, 20))
    assert Blur(np.ones((3, 3)), (3, 20, 20), axes=(0, 1)).axes == (0, 1)


@pytest.mark.parametrize(
    "psf", [jflex.problems.gaussian_psf(1.5), jflex.problems.disk_psf(4), np.hanning(8)]
)
def test_a_psf_laid_out_for_an_fft(psf):
    with pytest.warns(UserWarning, match="fftshift"):
        Blur(np.fft.ifftshift(psf), (20,) * psf.ndim)
    for sound in (psf, np.eye(7), np.ones((5, 5)), 0.5 ** np.arange(8)):
        Blur(sound, (20, 20))


def test_a_host_operator_with_a_wrong_adjoint():
    wrong = scipy.sparse.linalg.LinearOperator((5, 5), np.cumsum, np.cumsum, dtype=float)
    with pytest.warns(UserWarning, match="adjoint .* dot test"):
        as_operator(wrong)


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import jflex, numpy as np
b = np.ones((1024, 1024), "f4")
A = jflex.Blur(np.ones((3, 3)), b.shape)
try:
    jflex.solve(A, b, lam=0.1, max_steps=800)
except ValueError as error:
    print(error)
print(jflex.solve(A, b, lam=0.1, max_steps=800, method=jflex.MMGKS(memory=1)).message)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_AS is enforced on Linux")
@pytest.mark.slow
def test_a_basis_that_cannot_fit_is_refused_and_the_way_out_works():
    printed = run_python("-c", CAPPED, MALLOC_ARENA_MAX="2")
    assert re.search(r"max_steps=800 needs 1\d\.\d GB.* 8\.0 GB.*MMGKS", printed)
    assert "float32" not in printed  # which b already is
    assert "Converged" in printed
