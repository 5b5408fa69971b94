"""The prior of `deblur`, in the two parts that `ADMM` takes it in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap, random, slow

import jflex
from jflex.core.numerics import frequencies_of
from jflex.imaging.pictures.prior import ExpertsAndTV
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


@pytest.mark.slow
def test_the_experts_have_a_bounded_curvature_and_slope():
    """The first keeps a step stable away from the edges, and the second keeps it short anywhere."""
    x = jnp.asarray(random((16, 18)))
    smooth = scaled(x).in_parts().smooth
    spectrum = np.asarray(smooth.hessian_bound(frequencies_of(x.shape, x), x.shape))
    units, inner = np.eye(x.size).reshape(-1, *x.shape), np.pad(np.ones((10, 12), bool), 3).ravel()
    bound = np.fft.ifft2(np.fft.fft2(units) * spectrum).real.reshape(x.size, -1)
    for point in 0 * x, x:  # the curvature is greatest where x is flat
        hessian = np.asarray(jax.jit(jax.jacfwd(smooth.slope))(point)).reshape(x.size, -1)
        slack = np.linalg.eigvalsh((bound - hessian)[inner][:, inner]).min()
        assert slack > -1e-3 * spectrum.max()  # no frequency of the bound is quite zero
    slopes = [np.abs(smooth.slope(contrast * x)).max() for contrast in (1, 1e3, 1e6)]
    assert slopes[0] > slopes[1] > slopes[2]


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
