"""Flax and Equinox models train through `solve`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import small_problem

import jflex

pytestmark = pytest.mark.usefixtures("standard_promotion")
P = small_problem(20, 32, decay=0.5)


def error_with(weights):
    """The networks have float32 parameters, and the problem is in float64."""
    x = jflex.solve(P.A, P.b, prior=jflex.Reweighted(weights), lam=1e-4, max_steps=8).x
    return jnp.sum((x - P.x) ** 2)


def features(context):
    return jnp.log(context.coefficients[:, None] ** 2 + 1e-3)


@pytest.mark.slow
def test_equinox_model_held_in_the_prior():
    class Weights(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, context):
            return jnp.exp(jax.vmap(self.network)(features(context)))

    model = Weights(eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, dtype="f4", key=jax.random.key(0)))
    optimiser = optax.adam(0.02)
    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(25):
        loss, slope = eqx.filter_value_and_grad(error_with)(model)
        updates, state = optimiser.update(slope, state)
        model, losses = eqx.apply_updates(model, updates), [*losses, loss]
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.parametrize("name", ["Reweighted", "precondition", "Denoiser"])
def test_a_flax_layer_that_changes_its_state_is_told_two_cures(name):
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Sequential(nnx.BatchNorm(1, rngs=nnx.Rngs(0)), nnx.Dropout(0.1, rngs=nnx.Rngs(1)))

    def solved(model):
        def f(v):
            return model(v[:, None].astype("f4"))[:, 0]

        options = {
            "Reweighted": {"prior": jflex.Reweighted(lambda c: jnp.exp(f(c.coefficients)))},
            "precondition": {"method": jflex.FLSQR(precondition=lambda c: f(c.v))},
            "Denoiser": {"prior": jflex.Denoiser(lambda x, sigma: f(x))},
        }
        return jflex.solve(P.A, P.b, lam=0.1, max_steps=2, **options[name]).x

    with pytest.raises(ValueError, match=rf"{name}.* model\.eval\(\).*nnx\.clone"):
        solved(layer)
    assert np.isfinite(solved(lambda *a: nnx.clone(layer)(*a))).all()
    layer.eval()
    assert np.isfinite(solved(layer)).all()


@pytest.mark.parametrize("held", [False, True], ids=["closed over", "held"])
@pytest.mark.slow
def test_flax_model(held):
    nnx = pytest.importorskip("flax.nnx")

    class Weights(nnx.Module):
        def __init__(self, rngs):
            self.first, self.second = nnx.Linear(1, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

        def __call__(self, context):
            return jnp.exp(0.2 * self.second(jnp.tanh(self.first(features(context)))))[:, 0]

    @nnx.jit
    def train(model, optimiser):
        loss, slope = nnx.value_and_grad(lambda m: error_with(m if held else lambda c: m(c)))(model)
        optimiser.update(model, slope)
        return loss

    model = Weights(nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, optax.adam(0.05), wrt=nnx.Param)
    losses = np.array([train(model, optimiser) for _ in range(25)])
    assert losses[-1] < 0.8 * losses[0]
