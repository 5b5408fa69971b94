"""`keep_scores`, `HeldOut(across=)`, and a search that finds no minimum."""

import pickle

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
from helpers import data_file, gap, random, slow
from jax.sharding import PartitionSpec

import jflex
from jflex import FLSQR, MMGKS, TV, HeldOut, Status, plot, problems, solve

A = random((60, 90)).astype("f4")
X = random((4, 90), 1) * (random((4, 90), 2) > 1.6)
B = (X @ A.T + 0.2 * random((4, 60), 3)).astype("f4")


def shared(b, **options):
    return solve(A, b, lam=HeldOut(across="items"), **options)


def test_the_scores_rise_on_both_sides_of_the_lam_that_was_chosen():
    found = solve(A, B[0], method=MMGKS(memory=1), keep_scores=True)
    lam, error = map(np.asarray, (found.scores.lam, found.scores.error))
    assert (np.diff(lam) <= 0).all() and error.min() == 1 and min(error[0], error[-1]) > 1.02
    assert 1 <= found.lam / lam[error.argmin()] < 2.5
    curve, line = plot.scores(found).axes[0].lines
    assert np.array_equal(curve.get_ydata(), error) and line.get_xdata()[0] == found.lam


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, FLSQR()], ids=["default", "hybrid"])
def test_keeping_the_scores_changes_nothing_else_under_jit_vmap_and_grad(method):
    def loss(b, keep):
        found = solve(A, b, method=method, keep_scores=keep)
        return jnp.sum(found.x**2), found

    run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)), static_argnums=1)
    (slopes, kept), (usual, plain) = run(B, True), run(B, False)
    assert plain.scores is None and gap(kept.x, plain.x) < 1e-3 and gap(slopes, usual) < 0.02
    assert kept.scores.error.dtype == "f4" and np.allclose(kept.scores.error.min(axis=1), 1)
    assert len(plot.scores(kept).axes[0].lines) > len(B)


@pytest.mark.slow
def test_a_batch_shares_a_lam_that_suits_it_under_jit_vmap_and_grad():
    def loss(data):
        found = jax.vmap(shared, axis_name="items")(data)
        return jnp.sum(found.x**2), found

    (value, found), slopes = jax.jit(jax.value_and_grad(loss, has_aux=True))(B)
    assert len(set(found.lam.tolist())) == 1 and found.x.dtype == "f4"
    assert float(jnp.sum(slopes * B)) == pytest.approx(2 * float(value), rel=0.03)  # homogeneous
    fixed = jax.vmap(lambda b, lam: solve(A, b, lam=lam, method=FLSQR(hybrid="W")).x, (0, None))
    best = min(gap(fixed(B, found.lam[0] * 2.0**k), X) for k in range(-3, 4))
    assert gap(found.x, X) < 1.15 * best


@pytest.mark.slow
def test_dead_and_invalid_items_have_no_say():
    run = jax.vmap(shared, axis_name="items")
    found = run(np.concatenate([B, 0 * B[:1], np.nan * B[:1]]))
    np.testing.assert_allclose(found.lam[:4], run(B).lam, rtol=0.1)
    assert not found.x[4].any() and found.status[5] == Status.NONFINITE


@pytest.mark.slow
def test_a_mesh_shares_lam_as_vmap_does():
    count = min(jax.device_count(), 4)
    mesh, split = jax.sharding.Mesh(jax.devices()[:count], ("items",)), PartitionSpec("items")
    run = jax.shard_map(
        lambda b: shared(b[0]).lam[None], mesh=mesh, in_specs=split, out_specs=split
    )
    expected = jax.vmap(shared, axis_name="items")(B[:count]).lam
    np.testing.assert_allclose(jax.jit(run)(B[:count]), expected, rtol=0.1)


def test_what_cannot_be_shared_or_kept_is_refused():
    with pytest.raises(ValueError, match="across='items' names no axis"):
        shared(B[0])
    with pytest.raises(ValueError, match="cannot serve method=FLSQR"):
        jax.vmap(lambda b: shared(b, method=FLSQR()), axis_name="items")(B)
    with pytest.raises(ValueError, match="keep_scores=True has none"):
        solve(A, B[0], lam=1.0, keep_scores=True)
    with pytest.raises(ValueError, match="Pass keep_scores=True"):
        plot.scores(solve(A, B[0], lam=1.0, max_steps=2))
    assert pickle.loads(pickle.dumps(HeldOut(across="items"))).across == "items"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_noise_in_the_band_of_a_signal_is_not_fitted_in_silence(seed):
    t = (0.1 * np.pi * np.arange(-20, 21)) ** 2
    blur = jflex.Blur(((1 - 2 * t) * np.exp(-t)).astype("f4"), (350,), boundary="zero")
    x = random(350, seed) * (random(350, seed + 9) > 1.8)
    e = scipy.signal.filtfilt(*scipy.signal.butter(4, [0.02, 0.25], "band", fs=1), random(350, 20))
    b = np.asarray(blur(x) + 0.15 * np.std(blur(x)) * e / e.std(), "f4")
    found, method = solve(blur, b), FLSQR(hybrid="W")
    best = min(gap(solve(blur, b, lam=2.0**k, method=method).x, x) for k in range(-5, 2))
    assert gap(found.x, x) < 2 * best or found.status in (Status.UNDECIDED, Status.POOR_FIT)
    assert found.status != Status.UNDECIDED or "Discrepancy" in found.message


@pytest.mark.slow
def test_a_measured_section_is_sparse_and_continuous():
    data_file("seismic.npz")
    traces, wavelet = cases.seismic()
    blur, lam = jflex.Blur(wavelet, (400,), boundary="zero"), HeldOut(across="traces")
    found = jax.vmap(lambda b: solve(blur, b, lam=lam), axis_name="traces")(traces[:24])
    x = np.asarray(found.x)
    assert np.mean(abs(x) > 0.01 * abs(x).max()) < 0.45
    assert not (found.status == Status.POOR_FIT).any()
    assert np.corrcoef(x[1:].ravel(), x[:-1].ravel())[0, 1] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_dark_surround_leaves_lam_and_x_nearly_as_they_are(seed):
    scene = 1 + scipy.ndimage.gaussian_filter(random((102, 102), seed), 1.5)
    psf, x = np.asarray(problems.disk_psf(3)), scene[3:-3, 3:-3]
    noise = 0.01 * random(x.shape, 5)
    lit, dark = (
        jflex.deblur((scipy.signal.convolve(s, psf, "valid") + noise).astype("f4"), psf)
        for s in (scene, np.pad(x, 3))
    )
    assert 0.5 < dark.lam / lit.lam < 2 and gap(dark.x, x) < 1.2 * gap(lit.x, x)


@pytest.mark.slow
def test_stars_are_not_dimmed_to_suit_an_empty_sky():
    counts, psf, error = cases.stars()
    options = {"prior": jflex.Lp(1), "noise": jflex.Poisson(background=2), "bounds": (0, None)}
    blur = jflex.Blur(psf, counts.shape)
    best = min(error(solve(blur, counts, lam=4.0**-k, **options).x) for k in range(1, 5))
    assert error(solve(blur, counts, **options).x) < 1.3 * best


@pytest.mark.slow
def test_the_centre_of_k_space_is_never_held_out():
    """Its trial could not tell the mean of x. At each of these sizes it falls in another place."""
    for n in 40, 44, 56, 72:
        x, fourier = problems.shepp_logan(n), jflex.Fourier(np.ones((n, n), bool))
        b = np.asarray(problems.add_noise(fourier(x + 0j), 0.2)[0], "c8")
        assert gap(solve(fourier, b, prior=TV()).x, x) < 0.15


@pytest.mark.parametrize("blurs", [False, True], ids=["matrix", "blur"])
def test_a_spectrum_is_not_given_advice_about_pictures(blurs):
    line = np.exp(-(np.arange(-8.0, 9) ** 2) / 18)
    blur = jflex.Blur(line, (90,), boundary="zero")
    b = np.array(blur(X[0])) + 0.01 * random(90)
    b[[20, 60]] += 30
    found = solve(blur if blurs else np.asarray(jax.vmap(blur)(np.eye(90))), b, method=FLSQR())
    assert found.status == Status.POOR_FIT and "Outliers" in found.message
    assert not any(word in found.message for word in ("photon", "JPEG", "deblur"))


def test_denoising_says_when_noise_cannot_be_told_from_detail():
    rng = np.random.default_rng(0)
    clean, grass = skimage.data.camera()[::8, ::8] / 255, skimage.data.grass()[::2, ::2] / 255
    white = rng.standard_normal(clean.shape)

    def status(b):
        A = jflex.Blur(np.ones((1, 1)), b.shape)
        return jflex.solve(A, b.astype("f4"), prior=jflex.TV()).status

    assert status(clean + 0.1 * white) == Status.CONVERGED
    assert status(clean + 0.2 * scipy.ndimage.gaussian_filter(white, 0.7)) == Status.UNDECIDED
    assert status(grass[:64, :64] + 0.02 * white) == Status.UNDECIDED


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_small_blur_with_shared_noise_ends_better_than_it_began(seed):
    scene = skimage.data.camera().reshape(128, 4, 128, 4).mean((1, 3))[20:96, 40:116] / 255
    psf, x = np.asarray(problems.gaussian_psf(1.5, size=13)), scene[6:-6, 6:-6]
    noise = scipy.ndimage.gaussian_filter(random(x.shape, seed), 0.7)
    b = (scipy.signal.convolve(scene, psf, "valid") + 0.02 * noise / noise.std()).astype("f4")
    A = jflex.Blur(psf, b.shape, boundary="unknown")
    assert gap(A.crop(solve(A, b, prior=jflex.TV()).x), x) < 0.9 * gap(b, x)


@pytest.mark.slow
def test_faint_counts_are_not_taken_for_shared_noise():
    x = 5 * (skimage.data.astronaut()[::4, ::4, 1] / 255) ** 3
    psf, noise = np.asarray(problems.gaussian_psf(1.5, size=9)), jflex.Poisson(background=2)
    counts = np.random.default_rng(0).poisson(scipy.ndimage.convolve(x, psf) + 2).astype("f4")
    found = jflex.deblur(counts, psf, noise=noise)
    others = (jflex.deblur(counts, psf, noise=noise, lam=found.lam * k) for k in (1 / 8, 1 / 2, 2))
    assert gap(found.x, x) < 1.1 * min(gap(other.x, x) for other in others)
