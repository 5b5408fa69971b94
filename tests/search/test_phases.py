"""The search for λ is a phase of the one loop."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, random, small_problem

import jflex
from jflex import FLSQR, MMGKS, TV, HeldOut, solve

P = small_problem(noise=0.1, decay=1)


@pytest.mark.parametrize("base", [FLSQR, MMGKS, jflex.ADMM])
@pytest.mark.parametrize("side", [12, 48], ids=["several folds", "one fold"])
def test_a_method_is_traced_once(base, side):
    calls = collections.Counter()

    class Counted(base):
        def init(self, problem, capacity):
            calls["init"] += 1
            return super().init(problem, capacity)

        def step(self, problem, state, k):
            calls["step"] += 1
            return super().step(problem, state, k)

    A = jflex.Blur(np.ones((3, 3)) / 9, (side, side), boundary="periodic")
    jax.eval_shape(lambda b: solve(A, b, method=Counted()), random(A.out_shape))
    assert calls == {"init": 1, "step": 1}


@pytest.mark.slow
def test_unrolled_means_unrolled_however_many_steps():
    """The solve is then the one that is handed its λ, and has that one's derivative."""

    def slope(lam, gradient):
        def loss(x0):
            options = {"max_steps": 33, "stop": jflex.SmallChange(0.02), "gradient": gradient}
            found = solve(P.A, P.b, prior=TV(smoothing=0.1), lam=lam, x0=x0, **options)
            return jnp.sum(found.x**2), found.lam

        return jax.jit(jax.grad(loss, has_aux=True))(random(32))

    unrolled, lam = slope(None, "unrolled")
    assert np.any(unrolled) and gap(unrolled, slope(lam, "unrolled")[0]) < 1e-8
    assert gap(unrolled, slope(None, "plain")[0]) < 1e-8
    assert not np.any(slope(None, "auto")[0])  # a minimiser does not depend on its start


@pytest.mark.slow
@pytest.mark.parametrize("method", [FLSQR(), MMGKS()], ids=["FLSQR", "MMGKS"])
def test_each_item_of_a_batch_searches_as_it_would_alone(method):
    data = np.stack([P.b, P.b + 0.1 * random(40, 5)])

    def run(b):
        found = solve(P.A, b, method=method, max_steps=40)
        return found.x, found.lam, found.history.residual_norm

    for together, *alone in zip(jax.vmap(run)(data), *map(run, data), strict=True):
        assert gap(together, np.stack(alone)) < 1e-6


class Doubled(HeldOut):
    def prepared_for(self, problem, method):
        rule = super().prepared_for(problem, method)
        return jax.tree.map(lambda a: 2 * a if a is rule.fixed_lam() else a, rule)


@pytest.mark.slow
def test_a_rule_can_build_on_held_out():
    plain, doubled = (solve(P.A, P.b, prior=TV(), lam=rule).lam for rule in (HeldOut(), Doubled()))
    assert doubled == pytest.approx(2 * plain)
