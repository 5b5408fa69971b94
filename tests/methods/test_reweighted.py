"""Hybrid "W" against SciPy and a dense proximal solve."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from helpers import check_gradient, gap, lasso, lbfgsb, random, slow, small_problem

import jflex
from jflex import FGMRES, FLSMR, FLSQR, Lp, Status, solve

W = FLSQR(hybrid="W")


@pytest.mark.parametrize("dtype", [np.float32, slow(np.complex64), slow(float), slow(complex)])
def test_it_reaches_the_l1_minimiser(dtype):
    P = small_problem(24, 40, dtype=dtype, decay=1)
    solution = solve(P.A.astype(dtype), P.b.astype(dtype), method=W, lam=0.01, max_steps=400)
    assert solution.status == Status.CONVERGED and solution.x.dtype == dtype
    assert gap(solution.x, lasso(P.A, P.b, 0.01)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("method", [FLSQR(hybrid="W", memory=10), FLSMR(hybrid="W")], ids=str)
def test_with_wavelets(method):
    P = small_problem(24, 32, decay=1)
    rows = [np.concatenate(pywt.wavedec(e, "haar", "periodization", 2)) for e in np.eye(32)]
    prior = Lp(1, transform=jflex.Wavelet("haar", levels=2))
    x = solve(P.A, P.b, prior=prior, method=method, lam=0.01, max_steps=400).x
    assert gap(x, rows @ lasso(P.A @ rows, P.b, 0.01)) < 0.005


@pytest.mark.parametrize("p", [1, slow(1.5)])
def test_with_bounds(p):
    P = small_problem(decay=1)
    exact = lbfgsb(lambda x: jnp.sum((P.A @ x - P.b) ** 2) + 0.01 * jnp.sum(x**p), 1e-14, 0.5)
    x = solve(P.A, P.b, prior=Lp(p), method=W, lam=0.01, bounds=(0, 0.5), max_steps=400).x
    assert gap(x, exact) < 0.005 and x.min() >= 0 and x.max() == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sensing", "trace"])
def test_it_is_nearer_than_fista_after_as_many_products(name):
    A, b, _ = cases.sparse(name)
    lam = 0.02 * abs(A.T @ b).max()
    exact, options = lasso(A, b, lam), {"lam": lam, "max_steps": 60, "stop": None}
    own, other = (gap(solve(A, b, method=m, **options).x, exact) for m in (W, jflex.FISTA()))
    assert own < min(0.02, other)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_default_smoothing_does_not_keep_it_from_the_minimiser_under_a_blur():
    A, b, _ = cases.sparse("spikes", seed=1)
    lam = 0.02 * abs(A.T @ b).max()
    assert gap(solve(A, b, method=W, lam=lam, max_steps=500).x, lasso(A, b, lam)) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["unrolled", "plain", "implicit"])
def test_gradients(gradient):
    P, steps = small_problem(12, 16, decay=1), 300 if gradient == "implicit" else 12

    def loss(parameters):
        A, b, lam, scale = parameters
        prior = Lp(1, scale=scale, smoothing=0.05)
        options = {"lam": lam, "max_steps": steps, "stop": None, "gradient": gradient}
        return jnp.sum((solve(A, b, prior=prior, method=W, **options).x - P.x) ** 2)

    check_gradient(loss, (P.A, P.b, 0.02, 1 + random(16) ** 2), step=1e-5, tolerance=1e-3)


@pytest.mark.slow
def test_a_batch_of_gradients_in_float32():
    P = small_problem(12, 16, decay=1)

    def loss(lam, b):
        A, options = P.A.astype(b.dtype), {"max_steps": 10, "bounds": (-1, None)}
        return jnp.sum(solve(A, b, method=W, lam=lam, **options).x ** 2)

    data, slope = np.stack([P.b, -2 * P.b]), jax.jit(jax.grad(loss))
    together = jax.jit(jax.vmap(slope, (None, 0)))(np.float32(0.02), data.astype("f4"))
    assert together.dtype == np.float32
    np.testing.assert_allclose(together, [slope(0.02, b) for b in data], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [W, jflex.MMGKS()], ids=["W", "MMGKS"])
def test_a_large_free_intercept_and_large_units_leave_the_slopes_alone(method):
    X = random((60, 8))
    X -= X.mean(0)
    b = X @ (random(8, 1) * (np.arange(8) % 2)) + 0.1 * random(60, 2)
    prior, exact = Lp(1, scale=np.arange(9) > 0), lasso(X, b, 10)
    for column, level in (1, 1e4), (1e5, 1), (1e6, 1), (1e8, 1):
        A = np.c_[np.full(60, column), X].astype("f4")
        x = solve(A, (b + level).astype("f4"), prior=prior, method=method, lam=10).x
        assert gap(x[1:], exact) < 0.003


@pytest.mark.slow
def test_its_decomposition_holds_x():
    P = small_problem()
    solution = solve(P.A, P.b, method=W, lam=0.01, max_steps=9, keep_basis=True)
    Z, V, U, M, T = (np.asarray(getattr(solution.basis, name)) for name in "ZVUMT")
    assert gap(U @ M, P.A @ Z) < 1e-10 and gap(V @ T, P.A.T @ U) < 1e-10
    assert gap(Z @ np.linalg.lstsq(Z, solution.x)[0], solution.x) < 1e-10


def test_what_it_cannot_do_names_a_cure():
    with pytest.raises(ValueError, match=r"Use jflex.FLSQR"):
        FGMRES(hybrid="W")
    prior = Lp(transform=jflex.Wavelet(levels=1))
    with pytest.raises(ValueError, match=r"bounds are on x.*MMGKS"):
        solve(np.eye(8), np.ones(8), prior=prior, method=W, bounds=(0, None))
