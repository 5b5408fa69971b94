"""`FieldOfExperts`, against its formula in SciPy."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from helpers import ROOT, gap, lbfgsb, random

import jflex
from jflex import FieldOfExperts, solve

FILTERS, STRENGTHS = random((3, 3, 5)) / 4, np.array([0.5, 1, 2])
SMALL = FieldOfExperts(FILTERS, strengths=STRENGTHS, contrast=20)  # τ = 1
FACE = skimage.data.astronaut()[60:188:4, 160:288:4] / 255


def identity(x):
    return jflex.Blur(np.ones((1, 1)), x.shape, axes=(0, 1))


def formula(picture):
    centred = FILTERS - FILTERS.mean((1, 2), keepdims=True)
    responses = [scipy.ndimage.correlate(picture, k, mode="reflect") for k in centred]
    return np.sum(STRENGTHS[:, None, None] * np.log1p(np.abs(responses) ** 2))


def penalty(prior, x):
    return prior.penalty_at(prior.transform(x))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_penalty_of_pictures_volumes_and_grey_in_colour(dtype):
    volume = random((5, 8, 9), dtype=dtype)
    assert penalty(SMALL, volume[0]) == pytest.approx(formula(volume[0]), rel=1e-12)
    assert penalty(SMALL, volume) == pytest.approx(sum(map(formula, volume)), rel=1e-12)
    assert penalty(SMALL, np.dstack([volume[0]] * 3)) == pytest.approx(3 * formula(volume[0]))


@pytest.mark.parametrize("shape", [(8, 9), (8, 9, 3), (8, 9, 4), (2, 8, 9)])
def test_the_solver_is_given_the_slope_of_the_penalty(shape):
    x = jnp.asarray(random(shape))
    prior = SMALL.scaled_to(lambda: x)

    @jax.jit
    def both(x):
        slope = prior.slope_at(jflex.WeightContext(prior.transform(x), jnp.array(0)))
        return 2 * prior.transform.adjoint_to(slope, shape), jax.grad(lambda x: penalty(prior, x))(
            x
        )

    assert gap(*both(x)) < 1e-10


@pytest.mark.slow
def test_it_reaches_scipys_minimiser_with_weights_and_bounds():
    b, weights = random((6, 7)), 1 + np.arange(7.0) % 3

    def objective(x):
        x = x.reshape(b.shape)
        return jnp.sum(weights[None] * (x - b) ** 2) + 0.3 * penalty(SMALL, x)

    options = {"weights": weights, "bounds": (-0.5, None), "lam": 0.3, "stop": None}
    x = solve(identity(b), b, prior=SMALL, **options).x
    assert gap(x.ravel(), lbfgsb(objective, -0.5, np.inf, b.size)) < 1e-5


@pytest.mark.slow
def test_scaling_b_scales_x_and_nothing_else():
    b = FACE[..., 0] + 0.1 * random((32, 32))
    one, other = (
        solve(identity(b), k * b, prior=FieldOfExperts.pretrained(), lam=0.5) for k in (1, 1024)
    )
    assert gap(other.x, 1024 * one.x) < 1e-10 and other.steps == one.steps
    assert gap(one.x, FACE[..., 0]) < 0.75 * gap(b, FACE[..., 0])


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_under_jit_vmap_and_grad_in_float32(gradient):
    data, filters = random((2, 6, 7), 1, "f4"), FILTERS.astype("f4")

    @jax.jit
    @jax.value_and_grad
    def loss(filters):
        options = {"lam": 0.3, "max_steps": 25, "stop": None, "gradient": gradient}
        prior = FieldOfExperts(filters, contrast=20)
        return jnp.sum(
            jax.vmap(lambda b: solve(identity(b), b, prior=prior, **options).x)(data) ** 2
        )

    slope, step = loss(filters)[1], random(filters.shape, 2, "f4") / 400
    expected = float(loss(filters + step)[0] - loss(filters - step)[0]) / 2
    assert slope.dtype == "f4" and np.sum(slope * step) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("kind", ["colour", "complex", "volume", "counts", "discrepancy", "gcv"])
def test_it_denoises_every_kind_of_image_by_every_rule(kind):
    grey, options = FACE[..., 0], {}
    truth = {
        "colour": FACE,
        "complex": grey * np.exp(1j * np.linspace(0, 2, 32)),
        "volume": np.stack([grey, grey.T]),
    }.get(kind, grey)
    b = truth + 0.1 * random(truth.shape, 1, truth.dtype)
    if kind == "counts":
        truth = 40 * truth
        b = np.random.default_rng(0).poisson(truth + 1) + 0.0
        options = {"noise": jflex.Poisson(background=1), "bounds": (0, None)}
    rules = {"discrepancy": jflex.Discrepancy(np.linalg.norm(b - truth)), "gcv": jflex.GCV()}
    A = identity(b)
    if kind == "gcv":  # it is 0 / 0 for the identity
        A = jflex.Blur(jflex.problems.disk_psf(1.5), b.shape)
        b = A(truth) + b - truth
    x = solve(A, b, prior=FieldOfExperts.pretrained(), lam=rules.get(kind), **options).x
    assert gap(x, truth) < 0.8 * gap(b, truth)


def test_it_survives_pickles_and_checkpoints(tmp_path):
    x, prior = random((8, 9)), FieldOfExperts.pretrained(contrast=1)
    eqx.tree_serialise_leaves(tmp_path / "prior.eqx", prior)
    blank = FieldOfExperts(random(prior.filters.shape, 0, "f4"), contrast=2)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "prior.eqx", blank)
    assert penalty(loaded, x) == penalty(pickle.loads(pickle.dumps(prior)), x) == penalty(prior, x)
    assert (ROOT / "jflex" / "priors" / "experts.npz").stat().st_size < 200_000


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: FieldOfExperts(FILTERS[0]), r"filters is .* pass filters\[None\]"),
        (lambda: FieldOfExperts(np.ones((2, 3, 3))), "filters are all constant"),
        (lambda: FieldOfExperts(FILTERS, strengths=[1, 2]), "there are 3 filters"),
        (lambda: FieldOfExperts(FILTERS, strengths=[1, 0, 1]), "strengths must be .* positive"),
        (lambda: penalty(FieldOfExperts(FILTERS), np.eye(5)), "contrast is None"),
        (lambda: solve(np.eye(5), np.ones(5), prior=SMALL), "only one axis"),
        (lambda: solve(identity(FACE), FACE, prior=SMALL, method=jflex.FLSQR()), "MMGKS"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
