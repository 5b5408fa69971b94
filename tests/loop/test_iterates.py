"""`keep_iterates`, and a λ for each step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, random, slow, small_problem

import jflex
from jflex import FLSQR, MMGKS, Lp, solve

P, LAMS = small_problem(), np.array([1, 0.3, 0, 0.02])


@pytest.mark.parametrize(
    ("method", "dtype"), [(FLSQR(), complex), slow(MMGKS(), float), slow(jflex.FISTA(), float)]
)
def test_each_iterate_is_the_result_of_so_many_steps(method, dtype):
    P = small_problem(dtype=dtype)
    options = {"method": method, "lam": 0.01, "stop": None}
    kept = solve(P.A, P.b, max_steps=4, keep_iterates=True, x_true=P.x, **options)
    fewer = solve(P.A, P.b, max_steps=2, **options)
    assert fewer.history.x is None and gap(kept.history.x[1], fewer.x) < 1e-10
    np.testing.assert_allclose(kept.history.error, [gap(x, P.x) for x in kept.history.x])


@pytest.mark.slow
@pytest.mark.parametrize("prior", [Lp(1), jflex.TV(), jflex.Denoiser.pretrained()])
def test_rows_after_the_last_step_repeat_x(prior):
    example = jflex.problems.defocus(24, radius=2)
    s = solve(example.A, example.b, prior=prior, keep_iterates=True)
    assert (
        s.history.x.shape == (100, *s.x.shape) and (s.history.x[s.steps - 1 :] == s.x[None]).all()
    )


@pytest.mark.parametrize("hybrid", ["R", slow("I")])
def test_each_step_minimises_with_its_own_lam(hybrid):
    s = solve(P.A, P.b, prior=Lp(2), method=FLSQR(hybrid=hybrid), lam=LAMS, keep_iterates=True)
    np.testing.assert_allclose(s.history.lam, LAMS)
    krylov = [P.A.T @ P.b]
    for x, lam in zip(s.history.x, LAMS, strict=True):
        Z = np.linalg.qr(np.transpose(krylov))[0]
        fit = P.A @ Z
        assert gap(x, Z @ np.linalg.solve(fit.T @ fit + lam * Z.T @ Z, fit.T @ P.b)) < 1e-8
        krylov.append(P.A.T @ P.A @ krylov[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": FLSQR()},
        {"method": FLSQR(memory=3)},
        {"method": MMGKS()},
        {"method": jflex.FISTA()},
        {"prior": jflex.Denoiser(lambda x, sigma: x / (1 + sigma**2))},
        {},
    ],
    ids=["FLSQR", "restarted", "MMGKS", "FISTA", "Denoiser", "default"],
)
def test_a_loss_on_every_iterate_under_jit_vmap_and_grad(options):
    def loss(parameters):
        b, lams = parameters
        s = solve(P.A.astype(b.dtype), b, lam=lams, keep_iterates=True, **options)
        return jnp.sum((s.history.x - P.x[None].astype(b.dtype)) ** 2)

    batch = np.stack([P.b, P.b + 0.1 * random(40, 5)]), np.stack([LAMS + 0.01, LAMS + 0.2])
    slopes = jax.jit(jax.vmap(jax.grad(loss)))([a.astype("f4") for a in batch])
    second = [a[1] for a in batch]
    right = jax.grad(loss)(second)
    check_gradient(loss, second, right, step=1e-5)
    assert all(
        gap(np.asarray(a[1]), np.asarray(b)) < 0.01 for a, b in zip(slopes, right, strict=True)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": LAMS, "max_steps": 5}, "one for each of max_steps=5"),
        ({"lam": np.ones((2, 2))}, "jax.vmap"),
        ({"lam": -LAMS}, "negative"),
        ({"lam": [1, np.nan]}, "lam"),
        ({"keep_iterates": True, "gradient": "implicit"}, "Leave gradient out"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve(P.A, P.b, **options)
