"""The default gradient is right whenever x is, however early or late the steps end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import check_gradient, gap, lasso, random, slow, small_problem

import jflex
from jflex import FGMRES, FLSMR, FLSQR, MMGKS, Lp, solve

G, B, V, EYE = random((6, 6)), random(6, 1), random(6, 2), np.eye(6)
# A, b, λ and x0. In each, the Krylov subspace holds x before it holds x's derivative.
EARLY = [
    (EYE, B, 0.5, 0 * B),
    (EYE, B, 0.0, 0 * B),
    (EYE + 1e-6 * G, B, 0.5, 0 * B),
    (np.linalg.qr(G)[0], B, 0.5, 0 * B),
    (np.diag([1, 1, 1, 2, 2, 2.0]), B, 0.5, 0 * B),
    (G, 0 * B, 0.5, 0 * B),
    (G, np.linalg.svd(G)[0][:, 0], 0.5, 0 * B),
    (G, G @ B, 0.0, B),
]


def single(tree):
    return jax.tree.map(lambda a: np.asarray(a, "f4"), tree)


@pytest.mark.parametrize(
    "method",
    [
        None,
        *map(slow, [FLSQR(hybrid="I"), FLSQR(hybrid="W"), FLSMR(), FGMRES(), MMGKS()]),
        *map(slow, [jflex.FISTA(), jflex.IRN()]),
    ],
    ids=lambda method: type(method).__name__ + getattr(method, "hybrid", ""),
)
def test_a_ridge_solve_that_ends_early(method):
    def ours(A, b, lam, x0):
        return solve(A, b, prior=Lp(2), lam=lam, x0=x0, method=method).x @ single(V)

    def dense(A, b, lam, x0):
        A, b = (A.T @ A, A.T @ b) if isinstance(method, FLSMR) else (A, b)
        centre = x0 if method is None or method.minimises is None else 0 * x0
        return jnp.linalg.solve(A.T @ A + lam * EYE, A.T @ b + lam * centre) @ V

    batch = jax.tree.map(lambda *a: np.stack(a), *EARLY)
    found = jax.jit(jax.vmap(jax.grad(ours, (0, 1, 2))))(*single(batch))
    right = jax.vmap(jax.grad(dense, (0, 1, 2)))(*batch)
    for own, other in zip(found, right, strict=True):
        errors = np.linalg.norm(
            np.reshape(np.asarray(own, float) - other, (len(EARLY), -1)), axis=1
        )
        np.testing.assert_array_less(errors, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"prior": Lp(2)}, {"prior": jflex.TV(p=2)}, {"method": MMGKS()}, {"method": jflex.ADMM()}],
    ids=["ridge", "smooth", "MMGKS", "ADMM"],
)
def test_a_psf_of_one_pixel(options):
    b, v = random((2, 8, 8))

    def loss(psf):
        A = jflex.Blur(psf, b.shape, boundary="periodic")
        return jnp.vdot(solve(A, b, lam=0.3, max_steps=300, **options).x, v)

    psf, change = np.pad([[1.0]], 1), random((3, 3), 1)
    ahead, behind = (loss(psf + h * change) for h in (1e-3, -1e-3))
    assert gap(jnp.vdot(jax.grad(loss)(psf), change), (ahead - behind) / 2e-3) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, MMGKS(), jflex.FISTA()], ids=["None", "MMGKS", "FISTA"])
def test_a_converged_nonnegative_fit(method):
    P, v = small_problem(300, 200, decay=1), random(200, 3)
    x = scipy.optimize.nnls(np.r_[P.A, 0.3 * np.eye(200)], np.r_[P.b, np.zeros(200)])[0]
    free = P.A[:, x > 0]
    right = free @ np.linalg.solve(free.T @ free + 0.09 * np.eye(free.shape[1]), v[x > 0])

    def loss(b):
        options = {"prior": Lp(2), "lam": 0.09, "bounds": (0, None), "method": method}
        return solve(single(P.A), b, **options, max_steps=300).x @ single(v)

    assert gap(np.asarray(jax.jit(jax.grad(loss))(single(P.b))), right) < 0.02


@pytest.mark.slow
def test_a_lasso_that_starts_at_its_answer():
    P, v = small_problem(decay=0.5), random(32, 3)
    x = lasso(P.A, P.b, 0.05)
    free = P.A[:, x != 0]

    def loss(b):
        return solve(P.A, b, prior=Lp(1), lam=0.05, x0=x, method=jflex.FISTA()).x @ v

    assert gap(jax.grad(loss)(P.b), free @ np.linalg.solve(free.T @ free, v[x != 0])) < 1e-4


@pytest.mark.slow
def test_a_solve_that_is_cut_short_has_the_derivative_of_its_steps():
    P = small_problem()
    check_gradient(lambda b: solve(P.A, b, method=MMGKS(), lam=0.01, max_steps=4).x @ P.x, P.b)


@pytest.mark.slow
def test_the_history_of_an_implicit_solve_is_not_constant():
    P = small_problem()

    def errors(b):
        s = solve(P.A, b, prior=jflex.TV(), x_true=P.x)
        return jnp.stack([s.history.error[-1], jnp.linalg.norm(s.x - P.x) / np.linalg.norm(P.x)])

    recorded, own = jax.jacrev(errors)(P.b)
    assert np.linalg.norm(own) > 0 and gap(recorded, own) < 1e-6


@pytest.mark.parametrize(
    "forward",
    [jax.jacfwd, slow(lambda f: jax.jit(lambda b: jax.jvp(f, (b,), (b,))))],
    ids=["jacfwd", "jvp"],
)
def test_forward_mode_names_its_keyword(forward):
    with pytest.raises(TypeError, match="gradient='plain'"):
        forward(lambda b: solve(G, b, method=FLSQR(), lam=0.1, max_steps=2).x)(B)
