"""A prior gives what it has, and a method says what it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, random
from scipy import ndimage
from sklearn.linear_model import Lasso

import jflex
from jflex import ADMM, FISTA, solve

PSF = np.array([0.2, 0.6, 0.2])
A = jflex.Blur(PSF, 48, boundary="periodic")
MATRIX = ndimage.convolve1d(np.eye(48), PSF, axis=0, mode="wrap")
X = np.where(np.arange(48) % 11 == 3, 1.0, 0)
B = MATRIX @ X + 0.02 * random((48,))


class Shrinking(jflex.Prior):
    strength: jax.Array

    def prox(self, s, step_size):
        return jnp.sign(s) * jnp.maximum(jnp.abs(s) - self.strength * step_size, 0)


class Curved(jflex.Prior):
    def curvature(self, context):
        return jnp.full_like(context.coefficients, 2)


def lasso(lam, **options):
    return Lasso(lam / 96, fit_intercept=False, tol=1e-12, **options).fit(MATRIX, B).coef_


@pytest.mark.parametrize(("operator", "method"), [(A, ADMM()), (A, FISTA()), (MATRIX, None)])
def test_a_prox_is_enough(operator, method):
    found = solve(operator, B, prior=3 * Shrinking(2.0), method=method, lam=0.01, max_steps=3000)
    assert gap(found.x, lasso(0.06)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-8, 1, 1e8])
def test_with_bounds_in_any_units(units):
    options = {"bounds": (0, None), "lam": 0.05 * units, "max_steps": 500}
    found = solve(A, units * B, prior=Shrinking(1.0), **options)
    assert gap(found.x / units, lasso(0.05, positive=True)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [ADMM(), FISTA()])
def test_it_chooses_lam_in_a_batch_and_has_a_gradient(method):
    def run(strength, b, **options):
        single = jflex.Blur(PSF.astype("f4"), 48, boundary="periodic")
        return solve(single, b, prior=Shrinking(strength), method=method, **options).x

    batch = jnp.asarray(np.stack([B, 1e3 * B]), "f4")
    small, large = jax.jit(jax.vmap(run, (None, 0)))(1.0, batch)
    assert small.dtype == np.float32
    assert max(gap(small, X), gap(large / 1e3, X)) < gap(np.linalg.solve(MATRIX, B), X)

    slope = jax.grad(lambda s: run(s, batch[0], lam=0.05, max_steps=300, stop=None).sum())(1.0)
    assert np.isclose(slope, (lasso(0.0501).sum() - lasso(0.0499).sum()) / 0.004, rtol=0.02)


def test_a_curvature_is_enough():
    expected = np.linalg.solve(MATRIX.T @ MATRIX + 0.2 * np.eye(48), MATRIX.T @ B)
    assert gap(solve(A, B, prior=Curved(), method=jflex.MMGKS(), lam=0.1).x, expected) < 1e-6


@pytest.mark.parametrize(
    ("prior", "options", "words"),
    [
        (Shrinking(1.0), {"method": jflex.MMGKS()}, "Shrinking has no weights.*FISTA"),
        (Shrinking(1.0), {"method": jflex.FLSQR()}, "Shrinking has no weights"),
        (Shrinking(1.0), {"gradient": "implicit"}, "Shrinking has no weights"),
        (Shrinking(1.0) + jflex.TV(), {}, "Sum has no weights"),
        (Curved(), {"method": FISTA()}, "Curved has no proximal map.*MMGKS"),
        (jflex.Prior(), {}, "Prior has no weights"),
    ],
)
def test_what_is_missing_is_named(prior, options, words):
    with pytest.raises(ValueError, match=words):
        solve(A, B, prior=prior, lam=0.1, **options)
