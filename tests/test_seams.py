"""A user's own rule, prior and operator can do what ours do, with public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, random, small_problem

import jflex

P = small_problem(decay=1, noise=0.1)


class Closest(jflex.Rule):
    truth: jax.Array

    def reference_solution(self):
        return self.truth

    def choose(self, projected, state):
        return projected.minimise(lambda projected, lam: projected.distance(lam)), state


@pytest.mark.slow
@pytest.mark.parametrize("method", [jflex.FLSQR(), jflex.MMGKS()], ids=["FLSQR", "MMGKS"])
def test_a_rule_that_knows_the_answer(method):
    def run(lam):
        return jflex.solve(P.A, P.b, method=method, lam=lam, max_steps=20).x

    assert gap(run(Closest(P.x)), run(jflex.Optimal(P.x))) < 1e-10
    assert gap(run(Closest(P.x)), P.x) < gap(run(0), P.x)


class Rounded(jflex.Prior):
    """Σ √(s² + knee²), whose weights also look at the neighbour: no objective has such."""

    knee: jax.Array
    coupling: jax.Array

    def weights(self, context):
        squares = context.coefficients**2
        return (squares + self.coupling * jnp.roll(squares, 1) + self.knee**2) ** 0.25


@pytest.mark.slow
def test_a_prior_that_trains_on_implicit_gradients():
    def loss(prior):
        options = {"method": jflex.MMGKS(), "max_steps": 500, "stop": None, "gradient": "implicit"}
        return jnp.sum((jflex.solve(P.A, P.b, prior=prior, lam=0.02, **options).x - P.x) ** 2)

    prior, both = Rounded(jnp.array(0.3), jnp.array(0.2)), jax.jit(jax.value_and_grad(loss))
    first, slope = both(prior)
    check_gradient(lambda prior: both(prior)[0], prior, slope, step=1e-5)
    for _ in range(10):
        prior = jax.tree.map(lambda p, g: p * jnp.exp(-0.3 * jnp.sign(g)), prior, both(prior)[1])
    assert both(prior)[0] < 0.8 * first


class Columns(jflex.Operator):
    matrix: jax.Array
    in_shape, out_shape = (32,), (40,)

    def __call__(self, x):
        return self.matrix @ x


class KnownColumns(Columns):
    def gram_diagonal(self, weights):
        return weights @ self.matrix**2


@pytest.mark.slow
def test_an_operator_that_supplies_its_own_diagonal():
    matrix = random((40, 32)) * np.logspace(0, 3, 32)
    expected = np.linalg.solve(matrix.T @ matrix + 0.1 * np.eye(32), matrix.T @ P.b)
    options = {"prior": jflex.Lp(2), "method": jflex.MMGKS(), "lam": 0.1, "max_steps": 60}
    plain, hinted = (jflex.solve(A(matrix), P.b, **options).x for A in (Columns, KnownColumns))
    assert gap(hinted, expected) < 1e-4 < 0.1 < gap(plain, expected)
