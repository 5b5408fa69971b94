"""The prior of `deblur`, in the two parts that `ADMM` takes it in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, random, slow

import jflex
from jflex._numerics import frequencies_of
from jflex.pictures.prior import ExpertsAndTV
from jflex.priors.transforms import responses


def scaled(x):
    return jax.tree.map(np.float64, ExpertsAndTV().scaled_to(lambda: x))


@pytest.mark.parametrize("shape", [(37, 9), slow((8, 9, 3)), (8, 9, 4), slow((2, 8, 9))], ids=str)
def test_the_parts_add_up_to_the_slope_of_the_penalty(shape, monkeypatch):
    monkeypatch.setattr(responses, "_STRIP", 1)  # so that 37 rows take several strips
    x = jnp.asarray(random(shape))
    prior = scaled(x)

    @jax.jit
    def both(x):
        sharp, smooth, _ = prior.in_parts()
        s = sharp.transform(x)
        slope = sharp.curvature(jflex.WeightContext(s, jnp.array(0))) * s
        whole = jax.grad(lambda x: prior.penalty_at(prior.transform(x)))(x)
        return 2 * (sharp.transform.adjoint_to(slope, shape) + smooth.slope(x)), whole

    assert gap(*both(x)) < 1e-6


def test_the_experts_steps_are_stable():
    """They are, if twice the curvature that ADMM allows for lies above the true one."""
    x = jnp.asarray(random((16, 18)))
    smooth = scaled(x).in_parts().smooth
    bound = np.asarray(smooth.hessian_bound(frequencies_of(x.shape, x), x.shape))
    units = np.eye(x.size).reshape(-1, *x.shape)
    root = np.fft.ifft2(np.fft.fft2(units) / np.sqrt(bound)).real.reshape(x.size, -1)
    for point in 0 * x, x:  # the curvature is greatest where x is flat
        hessian = jax.jit(jax.jacfwd(smooth.slope))(point).reshape(x.size, -1)
        print(np.linalg.eigvalsh(root @ hessian @ root)[-8:])
        assert np.linalg.eigvalsh(root @ hessian @ root).max() < 1.001


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("lam", [1e-5, 1e-2, 1e2])
def test_many_steps_with_the_experts_settle_at_the_minimiser(lam):
    example = jflex.problems.photograph(48, radius=2)
    b, prior = example.b, scaled(example.b)
    options = {"prior": prior, "lam": lam, "max_steps": 600, "stop": None}

    def objective(method):
        x = jflex.solve(example.A, b, method=method, **options).x
        return jnp.sum((example.A(x) - b) ** 2) + lam * prior.penalty_at(prior.transform(x))

    assert objective(jflex.ADMM()) < 1.01 * objective(jflex.MMGKS())
