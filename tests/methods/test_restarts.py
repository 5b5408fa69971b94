"""`memory=` for the paper's hybrids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import After, check_gradient, gap, random, slow, small_problem

import jflex
from jflex import FGMRES, FLSMR, FLSQR, Lp, solve


@pytest.mark.parametrize(
    ("kind", "hybrid"), [(FLSQR, "R"), slow(FLSQR, "I"), slow(FLSMR, "R"), slow(FGMRES, "I")]
)
def test_steps_are_unchanged_until_the_first_restart_and_then_keep_their_gain(kind, hybrid):
    P, options = small_problem(32, 32), {"lam": 0, "max_steps": 30, "stop": None}
    whole, restarted = (
        np.asarray(solve(P.A, P.b, method=m, **options).history.residual_norm)
        for m in (kind(hybrid=hybrid), kind(hybrid=hybrid, memory=6))
    )
    np.testing.assert_allclose(restarted[:6], whole[:6], rtol=1e-9)
    assert whole[-1] < restarted[-1] < restarted[5]
    assert kind is FLSMR or np.all(np.diff(restarted) < 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_restarted_least_squares_converges(dtype):
    P = small_problem(dtype=dtype, decay=0.7)
    A, b = P.A.astype(dtype), P.b.astype(dtype)
    solution = solve(A, b, prior=Lp(2), method=FLSQR(memory=5), lam=0, max_steps=200)
    assert gap(solution.x, np.linalg.lstsq(A, b)[0]) < 1e-3
    assert float(solution.residual_norm) == pytest.approx(np.linalg.norm(A @ solution.x - b), 1e-3)


@pytest.mark.slow
def test_a_rule_for_lam_meets_its_target_through_restarts():
    P = small_problem()
    solution = solve(P.A, P.b, method=FLSQR(memory=4), lam=jflex.Discrepancy(P.noise, safety=1))
    assert solution.steps > 8 and np.linalg.norm(P.A @ solution.x - P.b) == pytest.approx(P.noise)


@pytest.mark.slow
@pytest.mark.parametrize("hybrid", ["R", "W"])
def test_memory_does_not_grow_with_the_steps(hybrid):
    A, b = jflex.Blur(np.ones((3, 3), "f4"), (128, 128)), np.ones((128, 128), "f4")

    def size(steps):
        options = {"method": FLSQR(hybrid=hybrid, memory=10), "lam": 0.1, "max_steps": steps}
        compiled = jax.jit(lambda b: solve(A, b, **options).x).lower(b).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert size(1000) < 1.1 * size(100)


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (FLSQR(memory=4), 9),
        slow(FLSQR(hybrid="I", memory=5), 11),
        slow(FLSMR(memory=3), 6),
        slow(FGMRES(memory=4), 8),
    ],
)
def test_unrolled_gradients_pass_through_restarts(method, steps):
    P = small_problem(16, 16)

    def loss(parameters):
        A, b, lam, scale = parameters
        options = {"lam": lam, "max_steps": 12, "stop": After(steps)}
        return jnp.sum(solve(A, b, prior=Lp(scale=scale), method=method, **options).x ** 3)

    check_gradient(loss, (P.A, P.b, 0.01, 1 + random(16) ** 2), tolerance=1e-4)


@pytest.mark.slow
def test_items_of_a_float32_batch_stop_in_different_cycles():
    P = small_problem(16, 16, decay=1)
    steps = np.array([3.0, 6.0, 11.0])

    def run(b, count, **options):
        stop = jax.tree.map(lambda _: count, After(0))
        method, A = FLSQR(memory=4), P.A.astype(b.dtype)
        return solve(A, b, method=method, lam=0.01, max_steps=12, stop=stop, **options)

    def together(fn):
        return jax.jit(jax.vmap(fn, (None, 0)))(P.b.astype("f4"), steps.astype("f4"))

    for fn in (
        lambda b, count: run(b, count).x,
        lambda b, count: run(b, count, keep_basis=True).basis.Z,
        jax.grad(lambda b, count: jnp.sum(run(b, count).x ** 3)),
    ):
        for item, count in zip(together(fn), steps, strict=True):
            assert gap(item, fn(jnp.asarray(P.b), count)) < 1e-3


def test_too_little_memory_is_refused():
    with pytest.raises(ValueError, match=r"memory.*3"):
        FLSQR(memory=2)
