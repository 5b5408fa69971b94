"""A sparse recovery, a batch and each kind of gradient, with the options that users get.

The other tests switch off XLA's optimisations, use an older code generator, and have double
precision. So each of these runs in a fresh process.
"""

from pathlib import Path

import pytest
from helpers import run_python

START = """
import cases, jax, jax.numpy as jnp, numpy as np, jflex
from helpers import gap, lasso
A, b, x = cases.sparse("sensing")
W = jflex.FLSQR(hybrid="W")
"""


def check(code):
    folder = Path(__file__).parent
    assert run_python("-c", f"{START}{code}\nprint('done')", cwd=folder, XLA_FLAGS="") == "done\n"


def test_a_batch_of_sparse_vectors_is_found_with_nothing_given():
    check("""
found = jax.jit(jax.vmap(lambda b: jflex.solve(A, b)))(jnp.stack([b, -3 * b]))
assert found.x.dtype == "f4" and (found.status == jflex.Status.CONVERGED).all()
assert gap(found.x[0], x) < 0.035 and gap(found.x[1], -3 * x) < 0.035
""")


@pytest.mark.parametrize("gradient", ["auto", "implicit"])
def test_the_gradient_of_a_minimiser_is_that_of_the_lasso(gradient):
    """On its support, the lasso's x falls along (AᵀA)⁻¹ sign(x) / 2 as λ grows."""
    check(f"""
lam = 0.1 * float(abs(A.T @ b).max())
signs = np.sign(lasso(A, b, lam))
active = A[:, signs != 0].astype(float)
exact = -np.linalg.solve(active.T @ active, signs[signs != 0]) @ signs[signs != 0] / 2
options = dict(method=W, max_steps=200, gradient={gradient!r})
slope = jax.grad(lambda lam: jflex.solve(A, b, lam=lam, **options).x @ signs)(lam)
assert abs(slope / exact - 1) < 0.02, (slope, exact)
""")


@pytest.mark.parametrize(("gradient", "mode"), [("unrolled", "grad"), ("plain", "jacfwd")])
def test_the_gradient_of_a_batchs_steps_is_that_of_central_differences(gradient, mode):
    check(f"""
def loss(p):
    options = dict(prior=jflex.Lp(p), lam=0.01, max_steps=6, stop=None, gradient={gradient!r})
    found = jax.vmap(lambda b: jflex.solve(A, b, **options).x)(jnp.stack([b, 2 * b]))
    return ((found - np.stack([x, 2 * x])) ** 2).sum()

both = jax.jit(jax.{mode}(lambda p: (loss(p),) * 2, has_aux=True))
(slope, _), (_, up), (_, down) = map(both, (1.2, 1.22, 1.18))
assert abs(slope / ((up - down) / 0.04) - 1) < 0.01, (slope, (up - down) / 0.04)
""")
