"""A denoiser as the prior: the method that serves it, its λ, and the network that ships."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, check_gradient, gap, matrix_of, random, slow
from scipy import ndimage

import jflex
from jflex import Blur, Denoiser, problems, solve

PSF = np.outer([1, 2, 1], [1, 3, 2]) / 24


def wiener(x, sigma, variance=1.0):
    """The exact denoiser if x's entries are independent and Gaussian."""
    return x * (variance / (variance + sigma**2)).astype(x.dtype)


def garrote(x, sigma):
    return x * jnp.maximum(1 - 6 * sigma**2 / (x**2 + 1e-12), 0)


def photograph(side=48, noise=0.02):
    scene = np.asarray(problems.camera(side))
    return scene, ndimage.convolve(scene, PSF, mode="wrap") + noise * random(scene.shape)


@pytest.mark.parametrize("boundary", ["periodic", slow("reflect"), slow("unknown")])
def test_it_settles_where_the_dense_equations_say(boundary):
    """With σ = s / gain and a linear denoiser z = c x, the fit and the pass together solve
    (AᵀA + μ(1 − c)) z = c Aᵀb. A σ that is seen in f gives both μ and c."""
    A, b, lam, seen = Blur(PSF, (8, 8), boundary=boundary), random((8, 8)), 0.25, []

    def f(x, sigma):
        jax.debug.callback(seen.append, sigma)
        return wiener(x, sigma)

    x = solve(A, b, prior=Denoiser(f), lam=lam, stop=None, max_steps=120).x
    jax.effects_barrier()
    M, sigma = matrix_of(A, A.in_shape), min(seen)
    mu, c = 1.15**2 * lam / (4 * sigma**2), 1 / (1 + sigma**2)
    right = np.linalg.solve(M.T @ M + mu * (1 - c) * np.eye(x.size), c * M.T @ b.ravel())
    assert gap(x.ravel(), right) < 1e-5


def test_under_the_identity_it_is_the_denoiser_at_the_root_of_lam():
    b = random((6, 7))
    solution = solve(Blur([[1]], b.shape), b, prior=Denoiser(wiener), lam=0.3)
    assert gap(solution.x, b / 1.3) < 1e-12
    assert solution.status == jflex.Status.CONVERGED and solution.steps == 12


@pytest.mark.slow
def test_a_shrinkage_finds_a_sparse_vector_and_the_noise_with_nothing_given():
    A, x = random((300, 400)) / 17, random(400, 1) * (np.arange(400) % 20 == 0)
    solution = solve(A, A @ x + 0.02 * random(300, 2), prior=Denoiser(garrote, passes=30))
    assert gap(solution.x, x) < 0.1
    assert solution.lam**0.5 == pytest.approx(0.02, rel=0.25)


@pytest.mark.slow
def test_gradients_match_differences_in_both_modes():
    _, b = photograph(12)

    def loss(given, gradient="auto"):
        prior = Denoiser(lambda x, sigma: wiener(x, sigma, given["variance"]), passes=4)
        A, options = Blur(given["psf"], b.shape), {"max_steps": 4, "gradient": gradient}
        return jnp.sum(solve(A, given["b"], prior=prior, lam=given["lam"], **options).x ** 3)

    given = {"psf": PSF, "b": b, "lam": np.array(0.01), "variance": np.array(0.2)}
    check_gradient(loss, given)
    check_gradient(loss, given, jax.jit(jax.jacfwd(lambda given: loss(given, "plain")))(given))


@pytest.mark.slow
def test_with_nothing_given_a_batch_shares_one_lam_and_a_solve_has_a_gradient():
    x = random((2, 200), 1) * (np.arange(200) % 20 == 0)
    A, lam = random((150, 200)) / 12, jflex.HeldOut(across="items")

    def run(data, lam=lam):
        options = {"prior": Denoiser(garrote), "lam": lam, "max_steps": 12, "keep_scores": True}
        return jax.vmap(lambda b: solve(A, b, **options), axis_name="items")(data)

    data = x @ A.T + 0.02 * random((2, 150), 2)
    batch = jax.jit(run)(data)
    assert batch.lam[0] == batch.lam[1] and batch.scores.error.min() == 1
    check_gradient(lambda data: jnp.sum(run(data, None).x ** 2), data, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.full_size
def test_a_batch_in_single_precision_trains_the_network():
    scene, b = (a.astype("f4") for a in photograph(24))
    A, prior = Blur(PSF, b.shape, boundary="periodic"), Denoiser.pretrained(passes=3)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(prior):
        x = jax.vmap(lambda b: solve(A, b, prior=prior, lam=4e-4).x)(jnp.stack([b, 1 - b]))
        return jnp.mean((x - jnp.stack([scene, 1 - scene])) ** 2)

    before, slope = loss(prior)
    rate = 0.01 * before / sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(slope))
    after, _ = loss(jax.tree.map(lambda w, g: w - rate * g, prior, slope))
    assert before.dtype == "f4" and after / before == pytest.approx(0.99, abs=0.005)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_network_beats_tv_in_any_units_and_a_larger_lam_smooths_more():
    scene, b = (a.astype("f4") for a in photograph(64))
    A, prior = Blur(PSF, b.shape, boundary="periodic"), Denoiser.pretrained()
    found, other = solve(A, b, prior=prior), solve(A, 1000 * b + 5000, prior=prior)
    assert gap(found.x, scene) < 0.95 * gap(solve(A, b, prior=jflex.TV()).x, scene)
    assert found.lam**0.5 == pytest.approx(0.02, rel=0.25)
    assert gap((other.x - 5000) / 1000, found.x) < 1e-3
    pictures = [solve(A, b, prior=prior, lam=c * found.lam).x for c in (1, 4, 16)]
    assert (np.diff([np.abs(np.diff(x)).sum() for x in pictures]) < 0).all()
    told = solve(A, b, prior=prior, method=jflex.FLSQR(), lam=jflex.Discrepancy(0.02 * 64))
    assert told.lam == pytest.approx(0.02**2, rel=0.05)


@pytest.mark.slow
@pytest.mark.full_size
def test_weights_bounds_and_outliers():
    scene, b = (a.astype("f4") for a in photograph(64))
    kept, A = random(b.shape, 1) > -0.5, Blur(PSF, b.shape, boundary="periodic")
    b = np.where(kept, b + 5 * (random(b.shape, 2) > 2.6), np.nan).astype("f4")
    options = {"weights": kept, "bounds": (0.1, 0.8), "noise": jflex.Outliers()}
    x = solve(A, b, prior=Denoiser.pretrained(), **options).x
    assert x.min() >= np.float32(0.1) and x.max() <= np.float32(0.8)
    assert gap(x, scene.clip(0.1, 0.8)) < 0.08


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("kind", ["grey", "colour", "rgba", "complex", "volume"])
def test_the_network_takes_noise_out_of_each_kind_of_picture(kind):
    grey = np.asarray(problems.camera(64))[:61, :50]
    clean = {
        "grey": grey,
        "colour": np.dstack([grey, 0.8 * grey, 0.5 * grey + 0.2]),
        "rgba": np.dstack([grey, 0.8 * grey, 0.5 * grey + 0.2, grey[::-1]]),
        "complex": grey * np.exp(0.05j * np.arange(50)),
        "volume": np.stack([grey, grey[::-1]] * 3),
    }[kind]
    noise = random(clean.shape, dtype=clean.dtype)
    noisy = clean + 0.1 * noise / noise.std()
    assert gap(jax.jit(Denoiser.pretrained().f.__call__)(noisy, 0.1), clean) < gap(noisy, clean) / 2


def test_the_weights_are_small_and_can_be_stored(tmp_path):
    assert (ROOT / "jflex/priors/denoising/network.npz").stat().st_size < 10**6
    prior = Denoiser.pretrained()
    eqx.tree_serialise_leaves(tmp_path / "prior", prior)
    blank = jax.tree.map(jnp.zeros_like, prior)
    for copy in (
        pickle.loads(pickle.dumps(prior)),
        eqx.tree_deserialise_leaves(tmp_path / "prior", blank),
    ):
        assert eqx.tree_equal(copy, prior)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": Denoiser(lambda x, sigma: x[None])}, "in x's shape"),
        ({"method": jflex.ADMM()}, "Leave method out"),
        ({"lam": jflex.GCV()}, "the noise's variance"),
        ({"gradient": "implicit"}, "differentiates a minimiser"),
        ({"prior": Denoiser.pretrained()}, "only one axis"),
    ],
)
def test_what_it_cannot_do_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        solve(np.eye(5), np.ones(5), **{"prior": Denoiser(wiener), "lam": 0.1} | options)


def test_f_must_be_callable():
    with pytest.raises(TypeError, match="pretrained"):
        Denoiser("network")
