"""`weights`, against problems whose rows were scaled or deleted by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, random, slow, small_problem

import jflex
from jflex import FLSQR, MMGKS, Discrepancy, Lp, Status, solve

P = small_problem(decay=1, noise=0.1)
WEIGHTS = np.exp(random(40, 3)) * (np.arange(40) % 7 != 0)
LIVE = WEIGHTS > 0
HOLED = np.where(LIVE, P.b, np.nan)


@pytest.mark.parametrize(
    ("method", "lam"),
    [
        (FLSQR(), Discrepancy(noise_level=0.2)),
        slow(MMGKS(), Discrepancy(P.noise)),
        (jflex.FISTA(), 0.05),
        slow(FLSQR(hybrid="I"), jflex.WGCV()),
        slow(jflex.FLSMR(), jflex.Secant(P.noise)),
        slow(MMGKS(), jflex.Optimal(P.x)),
        slow(jflex.SpaRSA(), 0.05),
        slow(jflex.IRN(), 0.05),
        slow(jflex.PIRN(), 0.05),
    ],
    ids=lambda value: type(value).__name__,
)
def test_weights_scale_rows_and_zero_deletes_them(method, lam):
    converges = method.minimises and not isinstance(lam, jflex.Optimal)
    options = {"method": method, "lam": lam, "max_steps": 1500 if converges else 8, "stop": None}
    root, prior = np.sqrt(WEIGHTS[LIVE]), Lp(1, smoothing=0.05)
    ours = solve(P.A, HOLED, weights=WEIGHTS, prior=prior, **options)
    theirs = solve(root[:, None] * P.A[LIVE], root * P.b[LIVE], prior=prior, **options)
    assert gap(ours.x, theirs.x) < 1e-6
    assert ours.residual_norm == pytest.approx(theirs.residual_norm)


def test_a_mask_and_booleans_are_weights():
    def run(b, **options):
        return solve(P.A, b, prior=Lp(2), lam=0.01, **options).x

    A = P.A[LIVE]
    expected = np.linalg.solve(A.T @ A + 0.01 * np.eye(32), A.T @ P.b[LIVE])
    assert gap(run(np.ma.masked_invalid(HOLED)), expected) < 1e-5
    assert gap(run(HOLED, weights=LIVE), expected) < 1e-5


@pytest.mark.slow
def test_fgmres_leaves_no_hole_at_an_ignored_datum():
    x = 2 + np.sin(np.arange(40) / 5)
    A = jflex.Blur(np.hanning(7) / 3, 40)
    found = solve(A, A(x), weights=LIVE, method=jflex.FGMRES(), prior=Lp(2), lam=0, max_steps=6).x
    assert gap(found[~LIVE], x[~LIVE]) < 0.3 and gap(found, x) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("method", "gradient"), [(FLSQR(), "unrolled"), (MMGKS(), "implicit")])
def test_gradients_in_the_weights(method, gradient):
    def loss(p):
        options = {"max_steps": 800 if method.minimises else 6, "stop": None, "gradient": gradient}
        options |= {"prior": Lp(1, smoothing=0.1), "method": method, "lam": Discrepancy(P.noise)}
        b = jnp.where(LIVE, p["b"], jnp.nan)
        return jnp.sum(solve(P.A, b, weights=jnp.where(LIVE, p["w"], 0), **options).x ** 2)

    check_gradient(loss, {"b": P.b, "w": WEIGHTS + 0.1}, step=1e-5)


@pytest.mark.slow
def test_a_batch_in_float32_with_bad_items():
    weights = np.stack([WEIGHTS, -WEIGHTS, 0 * WEIGHTS, WEIGHTS + 1])

    def run(weights):
        solution = solve(P.A, HOLED.astype("f4"), weights=weights, lam=0.01, max_steps=5)
        return solution.x.sum(), solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(weights)
    assert batch.status.tolist() == [Status.MAX_STEPS, *[Status.NONFINITE] * 3]
    assert batch.x.dtype == "f4" and np.isfinite(slopes).all() and slopes[0].any()
