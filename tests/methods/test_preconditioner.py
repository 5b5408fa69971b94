"""`precondition=`: any z at any step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, lasso, random, slow, small_problem

import jflex
from jflex import FGMRES, FLSMR, FLSQR, solve


class Network(eqx.Module):
    """Not linear, and it reads all of its context."""

    weights: jax.Array

    def __call__(self, context):
        mixed = self.weights @ (context.v + 0.1 * context.x + 0.1 * context.residual)
        return context.v + jnp.tanh(mixed) / (1 + context.step.astype(mixed.dtype))


class Momentum(jflex.Preconditioner):
    share: jax.Array

    def init(self, x):
        return jnp.zeros_like(x)

    def __call__(self, context, state):
        z = jnp.sinh(5 * context.v) + self.share * state
        return z, z


@pytest.mark.parametrize(
    ("kind", "hybrid"), [(FLSQR, "R"), slow(FLSQR, "I"), slow(FLSMR, "I"), slow(FGMRES, "R")]
)
def test_the_decomposition_holds_the_directions_that_it_gave(kind, hybrid):
    P, weights = small_problem(16, 16), random((16, 16)) / 4
    method = kind(hybrid=hybrid, precondition=Network(jnp.asarray(weights)))
    solution = solve(P.A, P.b, method=method, lam=0, max_steps=5, keep_basis=True)
    V, Z, x = np.asarray(solution.basis.V), np.zeros((16, 0)), np.zeros(16)
    left = P.A.T if kind is FLSMR else np.eye(16)
    for k, v in enumerate(V.T[:5]):
        z = v + np.tanh(weights @ (v + 0.1 * x + 0.1 * (P.b - P.A @ x))) / (1 + k)
        Z = np.c_[Z, z]
        x = Z @ np.linalg.lstsq(left @ P.A @ Z, left @ P.b)[0]
    assert gap(solution.basis.Z, Z) < 1e-9 and gap(solution.x, x) < 1e-9


@pytest.mark.slow
def test_a_state_passes_from_step_to_step():
    P, method = small_problem(), FLSQR(precondition=Momentum(jnp.array(0.5)))
    basis = solve(P.A, P.b, method=method, lam=0.01, max_steps=5, keep_basis=True).basis
    Z, V = np.asarray(basis.Z), np.asarray(basis.V)
    assert gap(Z, np.sinh(5 * V[:, :5]) + 0.5 * np.c_[np.zeros(32), Z[:, :4]]) < 1e-9


@pytest.mark.slow
def test_the_ideal_preconditioner_needs_one_step_under_any_transform():
    P = small_problem()
    method = FLSQR(precondition=lambda context: np.linalg.inv(P.A.T @ P.A) @ context.v)
    prior = jflex.Lp(transform=jflex.Wavelet(levels=2))
    x = solve(P.A, P.b, prior=prior, method=method, lam=0, max_steps=1).x
    assert gap(x, np.linalg.lstsq(P.A, P.b)[0]) < 1e-9


@pytest.mark.slow
def test_it_does_not_change_what_w_converges_to():
    P = small_problem(decay=0.5)
    method = FLSQR(hybrid="W", precondition=lambda c: (jnp.abs(c.x) + 0.01) * c.v)
    x = solve(P.A, P.b, method=method, lam=0.02, max_steps=400).x
    assert gap(x, lasso(P.A, P.b, 0.02)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "precondition"),
    [
        ({}, Network(random((16, 16)) / 4)),
        ({"memory": 4}, Momentum(np.array(0.5))),
        ({"hybrid": "W"}, Momentum(np.array(0.5))),
    ],
)
def test_it_can_be_trained_and_batched(options, precondition):
    P = small_problem(16, 16, decay=1)

    def loss(precondition, dtype=float):
        method, A, b = FLSQR(precondition=precondition, **options), *(P.A, P.b)
        x = solve(A.astype(dtype), b.astype(dtype), method=method, lam=0.01, max_steps=6).x
        return jnp.sum(x**3)

    slope = jax.jit(jax.grad(loss))(precondition)
    check_gradient(loss, precondition, slope, tolerance=1e-4)
    pair = jax.tree.map(lambda a: np.stack([2 * a, a]).astype("f4"), precondition)
    (slopes,) = jax.tree.leaves(jax.jit(jax.vmap(jax.grad(lambda p: loss(p, "f4"))))(pair))
    assert slopes.dtype == np.float32 and gap(slopes[1], *jax.tree.leaves(slope)) < 0.01


class Forgetful(jflex.Preconditioner):
    def __call__(self, context, state):
        return context.v


class Growing(jflex.Preconditioner):
    def __call__(self, context, state):
        return context.v, context.v


@pytest.mark.parametrize(
    ("precondition", "words"),
    [
        (np.eye(4), "is a matrix.*lambda context"),
        (Momentum, "is the class Momentum"),
        ("jacobi", "cannot be called"),
        (lambda context: context.v[1:], "x's shape"),
        (Forgetful(), "return z, state"),
        (Growing(), "Have its init return"),
    ],
)
def test_mistakes_name_their_cure(precondition, words):
    with pytest.raises((TypeError, ValueError), match=f"precondition.*{words}"):
        solve(np.eye(4), np.ones(4), method=FLSQR(precondition=precondition), lam=0)
