"""CONVERGED means it: a property test against a dense minimiser, and the traps in stopping."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import gap, matrix_of, random, slow

import jflex
from jflex import FISTA, FLSQR, IRN, MMGKS, PIRN, TV, Lp, SpaRSA, Status, solve

SHAPE, SMOOTHING = (4, 4), 0.01
SECOND = np.diff(np.eye(16), 2, axis=0)
PRIORS = {
    "l1": Lp(1, smoothing=SMOOTHING),
    "l2": Lp(2, smoothing=0),
    "wavelet": Lp(1.3, transform=jflex.Wavelet(levels=1), smoothing=SMOOTHING),
    "tv": TV(isotropic=False, smoothing=SMOOTHING),
    "rows": TV(axes=1, smoothing=SMOOTHING),
    "own": Lp(1, transform=jflex.Transform(lambda x: SECOND @ x.ravel()), smoothing=SMOOTHING),
}


def objective(A, b, Psi, lam, p, smoothing, x):
    squares = (Psi @ x) ** 2
    penalty = np.sum((squares + smoothing**2 * squares.mean()) ** (p / 2))
    return np.sum((A @ x - b) ** 2) + lam * penalty


def least_objective(A, b, Psi, lam, p, smoothing):
    """By dense reweighted least squares, or with Ψx = 0 if that is lower."""
    null = scipy.linalg.null_space(Psi)
    flat = null @ np.linalg.lstsq(A @ null, b)[0] if null.size else np.zeros(A.shape[1])
    x, least = np.linalg.lstsq(A, b)[0], np.sum((A @ flat - b) ** 2)
    for _ in range(400):
        least = min(least, objective(A, b, Psi, lam, p, smoothing, x))
        squares = (Psi @ x) ** 2
        if squares.mean() < 1e-24 * np.mean(b**2):
            break
        slope = p / 2 * (squares + max(smoothing, 1e-7) ** 2 * squares.mean()) ** (p / 2 - 1)
        root = np.sqrt(lam * (slope + smoothing**2 * slope.mean()))
        x = np.linalg.lstsq(np.vstack([A, root[:, None] * Psi]), np.r_[b, 0 * root])[0]
    return least


@pytest.mark.parametrize(
    ("method", "prior", "dtype"),
    [
        (MMGKS(), "tv", "f4"),
        slow(SpaRSA(), "l1", "f8"),
        (FISTA(), "l1", "f4"),
        slow(MMGKS(), "tv", "f8"),
        slow(MMGKS(), "l1", "f4"),
        slow(MMGKS(), "wavelet", "f8"),
        slow(MMGKS(), "rows", "f8"),
        slow(MMGKS(), "own", "f8"),
        slow(IRN(), "tv", "f8"),
        slow(IRN(), "rows", "f4"),
        slow(PIRN(), "l1", "f8"),
        slow(FISTA(), "wavelet", "f8"),
        slow(SpaRSA(), "l1", "f4"),
        slow(FLSQR(), "l2", "f8"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_converged_means_minimised(method, prior, dtype, standard_promotion):
    rng, prior = np.random.default_rng(0), PRIORS[prior]
    Psi, p = matrix_of(prior.transform, SHAPE), float(prior.p)
    smoothing = 0 if isinstance(method, FISTA | SpaRSA) else float(prior.smoothing)
    converged = 0
    for trial, strength in enumerate(np.repeat(np.logspace(-9, 7, 9), 3)):
        A = rng.standard_normal((20, 16)) + rng.choice([0, 2])
        A[rng.choice([10, 20]) :] = 0  # half of them have fewer data than unknowns
        unit, scale, offset = (
            10 ** rng.uniform(-3, 3),
            10 ** rng.uniform(-4, 4),
            [0, 3, 300][trial % 3],
        )
        x = offset + rng.standard_normal(16) * (rng.random(16) < 0.4)
        b = (unit * scale * (A @ x + 0.05 * rng.standard_normal(20) * A.any(1))).astype(dtype)
        A, lam = (unit * A).astype(dtype), strength * unit**2 * scale ** (2 - p)
        operator = jflex.as_operator(A, in_shape=SHAPE)
        found = solve(operator, b, prior=prior, method=method, lam=lam, max_steps=2000)
        assert found.status != Status.NONFINITE, trial
        if found.status in (Status.CONVERGED, Status.BREAKDOWN):
            problem = A.astype(float), b.astype(float), Psi, lam, p, smoothing
            x = np.ravel(found.x).astype(float)
            jitter = 4 * np.finfo(dtype).eps * np.abs(x).max() * rng.choice([-1, 1], 16)
            rounding = objective(A, 0 * b, *problem[2:], jitter)
            excess = 1.002 if dtype == "f8" else 1.01  # the second is what CONVERGED promises
            assert objective(*problem, x) <= excess * least_objective(*problem) + rounding, trial
            converged += 1
    assert converged >= 9


@pytest.mark.slow
@pytest.mark.parametrize("method", [MMGKS(), FLSQR(hybrid="W")], ids=["MMGKS", "W"])
def test_a_long_solve_in_float32_keeps_track_of_its_residual(method):
    """Columns that are nearly alike make for long steps that cancel."""
    A, x = (random((40, 10, 16)) + 2).astype("f4"), 3 + random((40, 16, 1), 1)
    b = (A @ x)[..., 0].astype("f4")

    def solved(A, b, steps=1500):
        return solve(A, b, prior=PRIORS["l1"], method=method, lam=1e3, max_steps=steps, stop=None)

    found = jax.jit(jax.vmap(solved))(A, b)
    residuals = np.linalg.norm((A @ np.asarray(found.x)[..., None])[..., 0] - b, axis=1)
    np.testing.assert_allclose(found.residual_norm, residuals, rtol=1e-4)
    assert np.isfinite(jax.grad(lambda b: solved(A[0], b, 101).x.sum())(b[0])).all()


PHANTOM = jflex.problems.shepp_logan(24)
BLUR = jflex.Blur(jflex.problems.disk_psf(2), PHANTOM.shape)


def test_patience_counts_from_the_first_step():
    stop = jflex.SmallChange(1e9, patience=4)
    assert solve(random((9, 8)), random(9), lam=0.1, stop=stop).steps == 4


def test_dropped_trials_are_not_small_steps():
    A, x = np.random.default_rng(0).random((60, 40)), np.eye(40)[3] - np.eye(40)[17]
    stop = jflex.SmallChange(1e-6, patience=1)
    assert gap(solve(A, A @ x, method=SpaRSA(), lam=0.01, stop=stop, max_steps=500).x, x) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", [MMGKS(), IRN()], ids=["MMGKS", "IRN"])
def test_a_huge_lam_leaves_each_colour_its_mean(method):
    b = np.stack([PHANTOM, 3 - PHANTOM, 0 * PHANTOM], axis=-1).astype("f4")
    for lam in (1e2, 1e8):
        x = solve(
            jflex.Blur(BLUR.psf, b.shape), b, prior=TV(), method=method, lam=lam, max_steps=400
        ).x
        assert gap(x, np.broadcast_to(b.mean((0, 1)), b.shape)) < 3e-3


@pytest.mark.slow
def test_an_offset_changes_nothing_under_tv():
    b = np.asarray(BLUR(PHANTOM) + 0.01 * random(PHANTOM.shape), "f4")
    run = jax.vmap(lambda b: solve(BLUR, b, prior=TV(), lam=jflex.Discrepancy(0.24)).x)
    plain, raised = run(np.stack([b, b + 1000]))
    assert gap(raised - 1000, plain) < 0.02


@pytest.mark.parametrize("rule", [slow(float), slow(jflex.Discrepancy)], ids=["given", "rule"])
def test_directions_that_are_nearly_alike_do_not_lead_mmgks_astray(rule):
    """If A is nearly orthogonal, the iterate and all its steps lie along one line. A batch of this
    size also hangs on two cores if a step makes two calls to LAPACK at once."""
    G, b = random((300, 4, 4)), random((300, 4), 1)
    A = np.linalg.qr(G)[0] + G * np.geomspace(1e-7, 0.1, 300)[:, None, None]
    b /= np.linalg.norm(b, axis=1, keepdims=True)

    def solved(A, b):
        return jflex.solve(A, b, prior=jflex.Lp(1.9), lam=rule(0.5), method=jflex.MMGKS())

    single, double = (jax.vmap(solved)(A.astype(t), b.astype(t)) for t in ("f4", "f8"))
    misfits = np.linalg.norm(np.einsum("kij,kj->ki", A, single.x) - b, axis=1)
    np.testing.assert_allclose(single.residual_norm, misfits, atol=1e-3)
    np.testing.assert_allclose(single.x, double.x, atol=3e-3)
