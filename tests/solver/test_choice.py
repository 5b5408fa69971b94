"""What `solve` does with nothing given, and what CONVERGED then means."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, lasso, random, slow, small_problem
from scipy import ndimage

import jflex
from jflex import FLSQR, Status, solve

pytestmark = pytest.mark.full_size


@pytest.mark.parametrize(
    ("name", "bound"),
    [("sensing", 0.035), slow("spikes", 0.06), slow("trace", 0.08), slow("regression", 0.25)],
)
def test_it_finds_a_sparse_vector(name, bound):
    A, b, x = cases.sparse(name)
    solution = solve(A, b)
    assert gap(solution.x, x) < bound and "hybrid" not in solution.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [16, 29])
def test_one_trial_that_finds_the_minimiser_little_sparser_does_not_end_the_race(seed):
    A, b, x = cases.sparse("regression", seed=seed)
    assert cases.error(jflex.solve(A, b).x, x) < 0.3  # the hybrid's is about 0.7


@pytest.mark.slow
def test_each_item_of_a_batch_gets_the_method_that_suits_it():
    A = ndimage.gaussian_filter1d(np.eye(300), 2, axis=0).astype("f4")
    spikes = np.isin(np.arange(300), [20, 70, 90, 150, 220, 260]).astype(float)
    truths = np.stack([spikes, np.exp(-(np.linspace(-4, 4, 300) ** 2))])
    data = (truths @ A.T + 0.003 * random((2, 300))).astype("f4")
    together = jax.jit(jax.vmap(lambda b: solve(A, b).x))(data)
    for x, b, truth, hybrid in zip(together, data, truths, (False, True), strict=True):
        alone = solve(A, b)
        assert gap(x, truth) < 0.1 and gap(x, alone.x) < 0.02
        assert ("hybrid" in alone.message) == hybrid


@pytest.mark.slow
def test_the_default_has_a_gradient_in_float32():
    A, b, _ = cases.sparse("sensing")
    x, pull_back = jax.jit(lambda b: jax.vjp(lambda b: solve(A, b).x, b))(b)
    support = abs(x) > 0.5
    (slope,) = pull_back(jnp.where(support, jnp.sign(x), 0))
    # The large entries move nearly as a least-squares fit on their columns would.
    assert gap(A[:, support].T @ slope, np.sign(x[support])) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", [jflex.FISTA(), jflex.SpaRSA()], ids=["FISTA", "SpaRSA"])
def test_an_automatic_lam_with_exact_zeros(method):
    A, b, x = cases.sparse("sensing")
    found = jax.vmap(lambda b: solve(A, b, method=method, max_steps=500))(np.stack([b, -b]))
    assert gap(found.x, np.stack([x, -x])) < 0.04 and np.count_nonzero(found.x[0]) < 80
    assert np.all(found.status == Status.CONVERGED)
    assert gap(found.x[0], lasso(A, b, float(found.lam[0]))) < 0.01


@pytest.mark.slow
def test_exact_zeros_with_an_automatic_lam_have_a_gradient():
    A = random((40, 20))
    b = A[:, :3].sum(1) + 0.1 * random(40, 1)
    options = {"method": jflex.FISTA(), "stop": None, "max_steps": 400}
    found = solve(A, b, **options)
    slope = jax.grad(lambda b: solve(A, b, **options).x[0])(b)
    support = np.asarray(found.x != 0)
    assert gap(slope, np.linalg.pinv(A[:, support])[0]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [FLSQR(hybrid="W"), jflex.MMGKS(), jflex.FISTA()], ids=["W", "MMGKS", "FISTA"]
)
def test_converged_is_near_the_minimum_and_is_reached(method):
    A, b, _ = cases.sparse("spikes")
    solution = solve(A, b, method=method, max_steps=3000)
    lam = float(solution.lam)
    own, least = (
        np.sum((A @ x - b) ** 2) + lam * abs(x).sum()
        for x in (np.asarray(solution.x), lasso(A, b, lam))
    )
    assert solution.status == Status.CONVERGED and own < 1.01 * least


@pytest.mark.slow
def test_short_steps_under_total_variation_are_not_convergence():
    A, x = np.tri(300) / 300, np.repeat(random(10), 30)
    b = A @ x + 0.02 * np.std(A @ x) * random(300, 1)
    solution = solve(A, b, prior=jflex.TV(), max_steps=2000)
    lam, sums = float(solution.lam), A @ np.tri(300)  # x is the running sum of its jumps
    level = sums[:, :1] / np.linalg.norm(sums[:, 0])
    B, c = (M - level @ (level.T @ M) for M in (sums[:, 1:], b))
    jumps = lasso(B, c, lam)
    least = np.sum((B @ jumps - c) ** 2) + lam * abs(jumps).sum()
    own = np.sum((A @ solution.x - b) ** 2) + lam * abs(np.diff(solution.x)).sum()
    assert solution.status == Status.CONVERGED and own < 1.02 * least


def test_with_a_number_for_lam_the_message_says_what_x_is():
    P = small_problem()
    solution = solve(P.A, P.b, lam=0.01, max_steps=5)
    assert "not the minimiser" in solution.message and "hybrid='W'" in solution.message
    assert "minimiser" not in solve(P.A, P.b, lam=0.0, max_steps=5).message
