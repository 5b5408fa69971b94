"""`ADMM`, against dense solves, SciPy's minimiser and `MMGKS`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from helpers import check_gradient, gap, lbfgsb, random, slow

import jflex
from jflex import ADMM, MMGKS, TV, Blur, Lp, Status, solve

PSF = np.array([[1, 2, 1, 0], [2, 6, 3, 1], [0, 1, 1, 0]]) / 18
SCENE = np.kron(1 + np.abs(random((4, 4))), np.ones((3, 4)))[:11, :13]
DATA = scipy.signal.convolve(SCENE, PSF, "valid") + 0.05 * random((9, 10), 1)
A = Blur(PSF, DATA.shape, boundary="unknown")
FULLY = {"max_steps": 3000, "stop": jflex.SmallChange(1e-9)}


def dense(fn, shape):
    return np.stack([fn(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], 1)


@pytest.mark.parametrize(
    ("boundary", "shape", "psf_shape"),
    [
        ("unknown", (7, 8), (3, 4)),
        slow("periodic", (7, 6), (4, 3)),
        slow("periodic", (5, 4), (7, 9)),
    ],
)
def test_weighted_tikhonov_equals_a_dense_solve(boundary, shape, psf_shape):
    psf, b, weights = np.abs(random(psf_shape)), random(shape, 1), np.abs(random(shape, 2))
    weights[2, 1:3], blur = 0, Blur(psf, shape, boundary=boundary)
    if boundary == "unknown":
        M = dense(lambda x: scipy.signal.convolve(x, psf, "valid"), blur.in_shape)
    else:
        M = dense(lambda x: scipy.ndimage.convolve(x, psf, mode="grid-wrap"), shape)
    D = np.vstack([dense(lambda x, i=i: np.diff(x, axis=i), blur.in_shape) for i in (0, 1)])
    W = np.diag(weights.ravel())
    expected = np.linalg.solve(M.T @ W @ M + 2 * D.T @ D, M.T @ W @ b.ravel())
    found = solve(blur, b, prior=TV(2, smoothing=0), weights=weights, lam=2, method=ADMM(), **FULLY)
    assert gap(found.x.ravel(), expected) < 1e-6 and found.status == Status.CONVERGED
    residual = np.sqrt(weights.ravel()) * (M @ expected - b.ravel())
    assert found.residual_norm == pytest.approx(np.linalg.norm(residual))


def test_counts_within_bounds_reach_scipys_minimiser():
    counts = np.random.default_rng(0).poisson(10 * DATA + 2).astype(float)

    def objective(x):
        x = 12 + x.reshape(SCENE.shape)
        mean, squares = A(x) + 2, jnp.sum(jflex.Gradient()(x) ** 2, 0)
        penalty = jnp.sqrt(squares + 0.1**2 * squares.mean()).sum()
        return 2 * jnp.sum(mean - counts * jnp.log(mean)) + 0.1 * penalty

    options = {"noise": jflex.Poisson(background=2), "bounds": (12, 20), "lam": 0.1}
    x = solve(A, counts, prior=TV(smoothing=0.1), method=ADMM(), **options, **FULLY).x
    assert x.min() == 12 and x.max() == 20
    assert gap(x.ravel(), 12 + lbfgsb(objective, 0, 8, SCENE.size)) < 1e-5


class Huber(jflex.Prior):
    transform: jflex.Gradient

    def weights(self, context):
        return jnp.sqrt(jnp.maximum(jnp.abs(context.coefficients), 0.1))


def posed(kind):
    blur, b, options = A, DATA, {"prior": TV(), "lam": 0.03}
    if kind == "outliers":
        b, options["noise"] = DATA + 5 * (np.arange(90).reshape(9, 10) == 44), jflex.Outliers()
        options["x0"] = SCENE
    elif kind == "colour":
        b, options["prior"] = np.dstack([DATA, DATA[::-1], 2 * DATA]), TV(axes=(0, 1))
        blur = Blur(PSF, b.shape, boundary="unknown")
    elif kind in ("volume", "slices"):
        b, options["prior"] = np.stack([DATA, DATA + 0.1, DATA[::-1], DATA]), TV(spacing=(2, 1, 1))
        psf, axes = (np.stack([PSF, PSF / 2]), None) if kind == "volume" else (PSF[:, 1], 1)
        blur = Blur(psf, b.shape, boundary="unknown", axes=axes or (0, 1, 2))
    elif kind == "scaled":
        blur, b = 1e3 * A, 1e-6 * DATA
    elif kind == "wavelet":
        blur = Blur(PSF, b.shape, boundary="periodic")
        options |= {"prior": Lp(1, transform=jflex.Wavelet(levels=2), smoothing=0.02), "lam": 0.1}
    else:
        options["prior"] = {"tv": TV(), "sum": TV() + 0.5 * TV(order=2)}.get(
            kind, Huber(jflex.Gradient())
        )
    return blur, b, options | ({"lam": 3e-5} if kind == "scaled" else {})


@pytest.mark.parametrize(
    "kind",
    [
        "tv",
        *map(slow, ["outliers", "colour", "volume", "slices", "scaled", "wavelet", "sum", "own"]),
    ],
)
def test_it_reaches_the_minimiser_that_mmgks_does(kind):
    blur, b, options = posed(kind)
    ours, theirs = (solve(blur, b, method=m, **options, **FULLY).x for m in (ADMM(), MMGKS()))
    assert gap(ours, theirs) < 1e-4


@pytest.mark.parametrize("gradient", ["implicit", slow("unrolled"), slow("plain")])
def test_under_jit_vmap_and_grad_in_float32(gradient):
    data, steps = np.stack([DATA, DATA[::-1]]), 300 if gradient == "implicit" else 8

    def loss(parameters):
        psf, lam, data = parameters
        options = {"method": ADMM(), "max_steps": steps, "stop": None, "gradient": gradient}
        blur, prior = Blur(psf, DATA.shape, boundary="unknown"), TV(smoothing=0.2)
        x = jax.vmap(lambda b: solve(blur, b, prior=prior, lam=lam, **options).x)(data)
        return jnp.sum(jnp.sin(3 * x))

    parameters = PSF, np.float64(0.1), data
    slopes = jax.jit(jax.grad(loss))(jax.tree.map(lambda a: a.astype("f4"), parameters))
    assert all(slope.dtype == "f4" for slope in slopes)
    check_gradient(loss, parameters, jax.tree.map(np.float64, slopes), tolerance=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0, 1e-12, 1e12])
def test_extreme_lam_and_empty_data(lam):
    def run(b):
        return solve(A, b.astype("f4"), prior=TV(), lam=lam, method=ADMM(), max_steps=200)

    found = run(DATA)
    if lam < 1:
        assert gap(A(found.x), DATA) < 1e-2
    else:  # x is flat, at the level that it started from
        assert np.ptp(found.x) < 1e-5 and found.x.mean() == pytest.approx(DATA.mean(), rel=0.03)
    assert not run(0 * DATA).x.any() and gap(run(0 * DATA + 3).x, 0 * SCENE + 3) < 1e-4


@pytest.mark.parametrize(
    ("blur", "options", "cause"),
    [
        (Blur(PSF, DATA.shape), {}, "boundary='periodic' or 'unknown'"),
        (jflex.as_operator(lambda x: 2 * x, in_shape=DATA.shape), {}, "must be a Blur"),
        (1j * A, {}, "needs a real x"),
        (A, {"lam": jflex.Discrepancy(1)}, "lam must be a number or None"),
        (A, {"prior": jflex.FieldOfExperts.pretrained()}, "spectrum of the prior's"),
        (A, {"prior": Lp(transform=jflex.Wavelet("bior2.2", levels=1))}, "prior's Wavelet"),
    ],
)
def test_it_says_why_it_cannot_serve(blur, options, cause):
    with pytest.raises(ValueError, match=f"method=ADMM .*{cause}.*MMGKS"):
        solve(blur, DATA, method=ADMM(), **{"prior": TV(), "lam": 0.1} | options)


@pytest.mark.parametrize(
    ("blur", "prior", "expected"),
    [
        (A, TV(), ADMM()),
        slow(A, TV(0.5), MMGKS(memory=1)),
        slow(Blur(PSF, DATA.shape), TV(), MMGKS(memory=1)),
        slow(A, Lp(1), jflex.FLSQR()),
    ],
)
def test_what_method_none_picks(blur, prior, expected):
    ours, named = (
        solve(blur, DATA, prior=prior, lam=0.1, max_steps=3, method=m).x for m in (None, expected)
    )
    np.testing.assert_array_equal(ours, named)
