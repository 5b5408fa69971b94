"""Units, degenerate problems, stopping, and what a Solution says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, random, small_problem

import jflex
from jflex import Discrepancy, Lp, Status, solve

P = small_problem(32, 32)
METHODS = [jflex.FLSQR(), jflex.FLSMR(hybrid="I"), jflex.FGMRES(), jflex.MMGKS()]
METHOD_NAMES = [type(method).__name__ for method in METHODS]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["default", "discrepancy", "secant", "wgcv"])
def test_units_scale_x_and_nothing_else(rule):
    lam = {
        "default": None,
        "discrepancy": Discrepancy(noise_level=0.02),
        "secant": jflex.Secant(noise_level=0.02),
        "wgcv": jflex.WGCV(),
    }[rule]
    base = solve(P.A, P.b, lam=lam, max_steps=20)
    for A_unit, b_unit in [(1, 1e-8), (1, 1e8), (1e-4, 1), (1e4, 1)]:
        scaled = solve(A_unit * P.A, b_unit * P.b, lam=lam, max_steps=20)
        assert (scaled.steps, scaled.status) == (base.steps, base.status)
        assert gap(scaled.x * A_unit / b_unit, base.x) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "lam"), [(jflex.FLSQR(), None), (jflex.MMGKS(), Discrepancy(noise_level=0.1))]
)
def test_float32_near_the_ends_of_its_range(method, lam):
    def run(unit):
        solution = solve(P.A, (unit * P.b).astype("f4"), method=method, lam=lam, max_steps=10)
        return np.asarray(solution.x, float) / unit

    assert max(gap(run(unit), run(1)) for unit in (1e-20, 1e20)) < 1e-3


@pytest.mark.slow
def test_scales_that_float32_cannot_hold_fail_loudly():
    def run(A_unit, b_unit, lam, **options):
        return solve(A_unit * P.A, (b_unit * P.b).astype("f4"), lam=lam, max_steps=10, **options)

    for unit in (1e-22, 1e22):
        assert gap(run(unit, unit, 0).x, run(1, 1, 0).x) < 1e-3
        assert run(unit, unit, Discrepancy(noise_level=0.3)).status == Status.NONFINITE
    assert run(1, 1e20, 0, method=jflex.FLSQR(hybrid="I")).status == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_degenerate_problems_without_regularisation(method):
    def run(A, b):
        return solve(A, b, method=method, lam=0, max_steps=150)

    zero = run(P.A, np.zeros(32))
    assert not zero.x.any() and zero.status == Status.CONVERGED and zero.steps == 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(zero))

    identity = run(np.eye(32), P.b)
    assert gap(identity.x, P.b) < 1e-14 and identity.status == Status.CONVERGED

    A = np.eye(32) + 0.08 * random((32, 32))  # more steps allowed than there are unknowns
    exhausted = run(A, P.b)
    assert gap(exhausted.x, np.linalg.solve(A, P.b)) < 1e-5
    assert exhausted.status == Status.CONVERGED

    blind = run(np.diag(np.arange(32.0) < 5) * 1.0, np.eye(32)[9])  # Aᵀb = 0
    assert not blind.x.any() and blind.residual_norm == pytest.approx(1)
    assert blind.status in (Status.CONVERGED, Status.BREAKDOWN)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jflex.FLSQR(), jflex.FLSMR(hybrid="I"), jflex.MMGKS()])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_rank_deficient_A_gives_a_least_squares_solution(method, dtype):
    for seed, rank in enumerate([1, 3, 5, 12, 20, 28]):
        A = random((32, rank), seed) @ random((rank, 32), seed + 10)
        best = np.linalg.lstsq(A, P.b)[0]
        solution = solve(
            A,
            P.b.astype(dtype),
            method=method,
            lam=0,
            max_steps=150 if isinstance(method, jflex.FLSQR | jflex.FLSMR) else 2000,
        )
        x, tolerance = np.asarray(solution.x), float(np.finfo(dtype).eps) ** 0.4
        assert gap(A @ x, A @ best) < tolerance, rank
        assert np.linalg.norm(x) < 20 * np.linalg.norm(best), rank
        assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - P.b), rel=tolerance)
        assert solution.status in (Status.CONVERGED, Status.BREAKDOWN)


@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_discrepancy_and_its_limits(method):
    Q = small_problem(32, 32, decay=30, noise=0.1)

    def run(noise):
        return solve(Q.A, Q.b, method=method, lam=Discrepancy(noise), max_steps=40)

    drowned = run(2 * np.linalg.norm(Q.b))
    assert not drowned.x.any() and drowned.status == Status.CONVERGED

    right = run(1.2 * Q.noise)
    assert right.residual_norm == pytest.approx(1.01 * 1.2 * Q.noise) and right.lam > 0

    hopeless = run(1e-3 * Q.noise)
    assert hopeless.status == Status.NOISE_TOO_SMALL
    assert "noise norm is too small" in hopeless.message


def test_running_out_of_steps_is_not_blamed_on_the_noise():
    solution = solve(P.A, P.b, lam=Discrepancy(P.noise), max_steps=3)
    assert solution.status == Status.MAX_STEPS and "max_steps" in solution.message


@pytest.mark.slow
def test_history_repeats_its_last_value():
    options = {"lam": Discrepancy(P.noise), "max_steps": 25, "x_true": P.x}
    stopped, full = solve(P.A, P.b, **options), solve(P.A, P.b, stop=None, **options)
    k = int(stopped.steps)
    assert stopped.status == Status.CONVERGED and full.status == Status.MAX_STEPS
    assert k == 1 + np.argmax(full.history.lam > 0) and k < 25 == full.steps
    for short, long in zip(*map(jax.tree.leaves, (stopped.history, full.history)), strict=True):
        np.testing.assert_allclose(short, np.pad(long[:k], (0, 25 - k), "edge"), rtol=1e-10)
    assert stopped.history.error[-1] == pytest.approx(gap(stopped.x, P.x))
    assert stopped.history.solution_norm[-1] == pytest.approx(np.linalg.norm(stopped.x))


def test_secant_stops_once_the_residual_is_below_the_target():
    solution = solve(P.A, P.b, lam=jflex.Secant(P.noise), max_steps=30)
    below = np.asarray(solution.history.residual_norm) < 1.01 * P.noise
    assert solution.status == Status.CONVERGED and int(solution.steps) == 1 + np.argmax(below)


@pytest.mark.parametrize("method", [jflex.FLSMR(), jflex.MMGKS(), jflex.PIRN(), jflex.SpaRSA()])
@pytest.mark.slow
def test_a_step_is_one_product_each_way_and_the_exit_is_real(method):
    calls = {"A": 0, "AH": 0}

    def counted(name, matrix):
        def product(x):
            jax.debug.callback(lambda: calls.update({name: calls[name] + 1}))
            return jnp.asarray(matrix) @ x

        return product

    A = jflex.as_operator(counted("A", P.A), in_shape=32, adjoint=counted("AH", P.A.T))

    def products(bound):
        jax.effects_barrier()
        calls.update(A=0, AH=0)
        steps = int(solve(A, P.b, method=method, lam=1e-5, stop=jflex.SmallResidual(bound)).steps)
        jax.effects_barrier()
        return np.array([steps, calls["A"], calls["AH"]])

    products(1.0)  # tracing checks the operator
    extra = products(2 * P.noise) - products(20 * P.noise)
    assert extra[0] > 0 and (extra == extra[0]).all()


@pytest.mark.slow
def test_progress_bar_and_its_absence(capfd):
    def run(progress):
        return jax.jit(
            jax.vmap(lambda b: solve(P.A, b, lam=0.01, max_steps=7, progress=progress).x)
        )

    batch = np.stack([P.b, 2 * P.b])
    shown = jax.block_until_ready(run(True)(batch))
    jax.effects_barrier()
    printed = capfd.readouterr().err
    assert "7/7" in printed and "residual=" in printed and "λ=0.01" in printed
    assert np.isfinite(shown).all()
    assert "callback" not in run(False).lower(batch).as_text()


def test_solution_prints_briefly_and_works_in_scan():
    def run(b):
        return solve(P.A, b, lam=0.01, max_steps=5)

    single = run(P.b)
    assert "MAX_STEPS" in repr(single) and len(repr(single).splitlines()) == 2
    stacked = jax.lax.map(run, np.stack([P.b, 0 * P.b]))
    assert gap(stacked.x[0], single.x) < 1e-12
    assert stacked.message == "A batch of 2: 1 CONVERGED, 1 MAX_STEPS."
    with pytest.raises(ValueError, match="traced"):
        jax.eval_shape(lambda b: run(b).message, P.b)


def test_traced_mistakes_end_as_nonfinite():
    @jax.jit
    def run(psf, p, lam, sign):
        prior = jflex.Reweighted(lambda c: sign * Lp(p).weights(c))
        return solve(jflex.Blur(psf, 32), P.b, prior=prior, lam=lam, max_steps=5)

    good = {"psf": np.ones(3), "p": 1.0, "lam": 0.1, "sign": 1.0}
    assert run(**good).status == Status.MAX_STEPS
    for bad in [
        {"psf": np.array([1, np.nan, 1])},
        {"psf": np.array([1, np.inf, 1])},
        {"p": 3.0},
        {"lam": -0.1},
        {"sign": -1.0},
    ]:
        solution = run(**good | bad)
        assert solution.status == Status.NONFINITE, bad
        assert np.isnan(solution.x).all()
