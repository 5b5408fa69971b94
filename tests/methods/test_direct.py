"""Small dense problems are solved to the end, as SciPy and NumPy solve them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import check_gradient, gap, lasso, random, small_problem

from jflex import Lp, Status, solve


def test_a_nonnegative_sum_of_decays():
    A = np.exp(-np.linspace(0, 3, 200)[:, None] / np.logspace(-3, 1, 60))
    b = A[:, 20] + A[:, 40] + 0.003 * random(200)
    exact = scipy.optimize.nnls(np.r_[A, 0.01 * np.eye(60)], np.pad(b, (0, 60)), maxiter=9999)[0]
    solution = solve(A, b, prior=Lp(2), lam=1e-4, bounds=(0, None))
    assert gap(solution.x, exact) < 1e-7 and solution.status == Status.CONVERGED
    assert np.array_equal(solution.x == 0, exact == 0)


@pytest.mark.parametrize("seed", range(20))
def test_random_bounded_fits_in_any_units(seed):
    rng = np.random.default_rng(seed)
    Z, b, units = rng.standard_normal((20, 8)), rng.standard_normal(20), 10 ** rng.uniform(-6, 6, 8)
    lower, upper = np.sort(0.2 * rng.standard_normal((2, 8)) + [[-0.1], [0.1]], axis=0)
    exact = scipy.optimize.lsq_linear(Z, b, (lower, upper), "bvls").x
    A, b, *bounds = (a.astype("f4") for a in (Z * units, b, lower / units, upper / units))
    solution = solve(A, b, lam=0, bounds=bounds)
    assert gap(np.asarray(solution.x) * units, exact) < 1e-5 and solution.status == Status.CONVERGED


@pytest.mark.parametrize("seed", range(10))
def test_random_wide_lassos_with_a_free_intercept(seed):
    X, b = random((10, 24), seed), random(10, seed + 99) + 100
    X -= X.mean(0)
    x = solve(np.c_[np.ones(10), X], b, prior=Lp(1, scale=np.arange(25) > 0), lam=0.5).x
    exact = lasso(X, b - b.mean(), 0.5)
    assert gap(x, np.r_[b.mean(), exact]) < 1e-8 and np.array_equal(x[1:] == 0, exact == 0)


@pytest.mark.slow
def test_repeated_and_empty_columns_still_give_the_best_fit():
    Z, b = random((20, 5)), random(20, 1)
    A = np.c_[Z, Z[:, :2], np.zeros(20)].astype("f4")
    solution = solve(A, b.astype("f4"), lam=0, bounds=(0, None))
    assert float(solution.residual_norm) == pytest.approx(scipy.optimize.nnls(Z, b)[1], rel=1e-5)
    assert solution.status == Status.CONVERGED and solution.x.max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_least_squares_with_one_column_in_far_larger_units(dtype):
    Z, b, units = random((40, 8), 0, dtype), random(40, 1, dtype), np.r_[1e6, np.ones(7)]
    x = solve((Z * units).astype(dtype), b, prior=Lp(2), lam=0).x
    assert gap(np.asarray(x) * units, np.linalg.lstsq(Z, b)[0]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
def test_gradients_and_batches(p):
    P, prior = small_problem(16, 12, decay=1), Lp(p)

    def loss(parameters):
        A, b, lam, upper = parameters
        return jnp.sum(solve(A, b, prior=prior, lam=lam, bounds=(-0.05, upper)).x ** 3)

    parameters = P.A, P.b, 0.01, 0.3
    slope = jax.jit(jax.grad(loss))(parameters)
    check_gradient(loss, parameters, slope)
    pair = jax.tree.map(lambda a: np.stack([np.square(a), a]).astype("f4"), parameters)
    for slopes, own in zip(jax.jit(jax.vmap(jax.grad(loss)))(pair), slope, strict=True):
        assert slopes.dtype == np.float32 and gap(slopes[1], own) < 1e-3


@pytest.mark.slow
def test_an_automatic_lam_ends_at_its_minimiser():
    A, x = random((60, 30)), np.r_[1, 2, 1, np.zeros(27)]
    b = A @ x + 0.1 * random(60, 1)
    solution = solve(A, b, bounds=(-5, 5))
    assert gap(solution.x, lasso(A, b, float(solution.lam))) < 1e-8 and gap(solution.x, x) < 0.05
