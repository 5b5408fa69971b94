"""`lam=None`, on problems that are not in the benchmark's sets, against the best λ or step."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skimage.data
import skimage.transform
from helpers import data_file, gap, random, small_problem

import jflex
from jflex import FLSQR, MMGKS, TV, Lp, Status, problems, solve

PICTURE = (
    skimage.transform.resize(skimage.data.clock(), (68, 76)) + 0.3 * problems.shepp_logan(76)[4:-4]
)
KEEP = random(PICTURE.shape, 3) < 0.2


def make(kind):
    """A, noisy data, the truth, and a prior."""
    x, prior, level = PICTURE, TV(), 0.03
    if kind == "faint":
        x, level = 0.5 + x / 8, 0.25
        A = jflex.as_operator(lambda u: u, in_shape=x.shape)
    elif kind == "blur":
        A, level = jflex.Blur(problems.motion_psf(7, angle=1), x.shape), 0.01
    elif kind == "CT":
        x = problems.shepp_logan(48)
        A = jflex.ParallelBeam(x.shape, np.arange(33) * np.pi / 33)
    elif kind == "matrix":
        A, x, prior = (
            jflex.as_operator(random((60, 45))),
            random(45) * (np.arange(45) % 9 == 0),
            Lp(1),
        )
    else:
        functions = {
            "denoise": lambda u: u,
            "inpaint": lambda u: jnp.where(KEEP, u, 0),
            "fft": lambda u: jnp.fft.fft2(u, norm="ortho")[np.r_[:9, 11:58:3, 60:68]],
        }
        A = jflex.as_operator(functions[kind], in_shape=x.shape)
    b = np.asarray(problems.add_noise(A(x), level, seed=5)[0])
    return A, b.astype("c8" if kind == "fft" else "f4"), x, prior


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("kind", ["denoise", "matrix", "faint", "blur", "CT", "inpaint", "fft"])
def test_near_the_best_lam(kind):
    A, b, x, prior = make(kind)
    found = solve(A, b, prior=prior, method=MMGKS())
    grid = float(found.lam) * 2.0 ** np.arange(-4, 5)
    best = min(gap(solve(A, b, prior=prior, method=MMGKS(), lam=lam).x, x) for lam in grid)
    assert gap(found.x, x) < 1.25 * best and found.status == Status.CONVERGED
    np.testing.assert_array_equal(solve(A, b, prior=prior, method=MMGKS()).x, found.x)


@pytest.mark.slow
def test_the_solve_keeps_what_its_trial_filled_in():
    """Rows of k-space take hundreds of steps to fill in, so the solve must not begin again."""
    x, rows = problems.shepp_logan(48), np.flatnonzero((np.arange(48) + 4) % 48 < 9)
    rows = np.union1d(rows, np.flatnonzero(random(48) > 0.3))
    A = jflex.as_operator(lambda u: jnp.fft.fft2(u, norm="ortho")[rows], in_shape=x.shape)
    b = np.fft.fft2(x + 0.001 * random(x.shape), norm="ortho")[rows]
    errors = np.asarray(solve(A, b, prior=TV(), x_true=x).history.error)
    assert errors[-1] < 1.05 * errors[0] < 0.3 * gap(A.adjoint(b), x)


@pytest.mark.slow
@pytest.mark.parametrize("picture", [problems.shepp_logan, problems.camera])
def test_missing_rows_of_k_space_are_filled_in_as_at_the_best_lam(picture):
    """Only TV's sharp corner fills them in, so the search must not hurry on a rounded one."""
    x, rows = picture(64), (np.abs(np.arange(64) - 32) <= 5) | (random(64) < -0.7)
    A = jflex.Fourier(np.broadcast_to(rows[:, None], x.shape))
    b = rows[:, None] * np.asarray(problems.add_noise(A(x + 0j), 0.003)[0], "c8")
    found = solve(A, b, prior=TV())
    grid = float(found.lam) * 2.0 ** np.arange(-6, 3, 2)
    assert gap(found.x, x) < 1.1 * min(gap(solve(A, b, prior=TV(), lam=lam).x, x) for lam in grid)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "offset"), [("blur", 0), ("blur", 1000), ("CT", 0)])
def test_near_the_best_step(kind, offset):
    A, b, x, _ = make(kind)
    found = solve(A, b + offset, lam=jflex.HeldOut())
    best = np.min(
        np.asarray(
            solve(
                A, b + offset, lam=0, stop=None, x_true=x + offset, x0=0 * x + offset
            ).history.error
        )
    )
    assert (
        gap(found.x, x + offset) < 1.2 * float(best)
        and found.lam > 0
        and found.status == Status.CONVERGED
    )


@pytest.mark.slow
def test_wavelet_denoising_gets_a_method_that_can():
    A, b, x, _ = make("denoise")
    assert gap(solve(A, b, prior=Lp(1, transform=jflex.Wavelet())).x, x) < 0.85 * gap(b, x)


@pytest.mark.slow
def test_data_that_say_nothing_of_the_noise_are_taken_as_they_are():
    b = random(50)
    assert gap(solve(np.eye(50), b).x, b) < 1e-6
    assert not solve(np.eye(50), 0 * b).x.any()


@pytest.mark.slow
@pytest.mark.parametrize("method", [FLSQR(), MMGKS()], ids=["FLSQR", "MMGKS"])
@pytest.mark.parametrize("rows", [1, 3])
def test_the_fewest_data(method, rows):
    found = solve(random((rows, 2)), random(rows, 1), method=method)
    assert np.isfinite(found.x).all() and found.residual_norm <= 1.001 * np.linalg.norm(
        random(rows, 1)
    )


@pytest.mark.slow
def test_a_column_in_other_units():
    A, x = random((40, 20)) * np.r_[1e4, np.ones(19)], np.r_[0, 0, 1, 0, -2, 3, np.zeros(14)]
    assert gap(solve(A, problems.add_noise(A @ x, 0.01)[0].astype("f4")).x, x) < 0.03


@pytest.mark.slow
def test_under_jit_vmap_and_grad_in_float32():
    """With TV the solve is homogeneous in b, so that ⟨∇loss, b⟩ = 2 loss."""
    P = small_problem(noise=0.1, decay=1)
    data = np.stack([P.b, 1024 * P.b, P.b + 0.03 * random(40)]).astype("f4")

    def loss(b):
        solution = solve(
            P.A, b, prior=TV(smoothing=0.1), weights=np.arange(40) > 1, bounds=(0, None)
        )
        return jnp.sum(solution.x**2), solution.lam

    (values, lam), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(data)
    assert slopes.dtype == "f4" and float(lam[1] / lam[0]) == pytest.approx(1024, rel=1e-4)
    np.testing.assert_allclose(np.sum(slopes * data, axis=1), 2 * values, rtol=0.02)


@pytest.mark.slow
def test_a_short_solve_is_the_one_handed_its_lam_and_is_unrolled_exactly():
    P = small_problem(noise=0.1)

    def loss(b, lam):
        solution = solve(P.A, b, prior=TV(smoothing=0.1), lam=lam, max_steps=6)
        return jnp.sum(solution.x**2), solution.lam

    (value, lam), slope = jax.jit(jax.value_and_grad(loss, has_aux=True))(P.b, None)
    assert float(slope @ P.b) == pytest.approx(2 * float(value), rel=1e-8)
    assert float(loss(P.b, lam)[0]) == pytest.approx(float(value), rel=1e-8)


@pytest.mark.slow
@pytest.mark.full_size
def test_denoising_set12(standard_promotion):
    identity, scores = jflex.as_operator(lambda u: u, in_shape=(256, 256)), []
    for x in np.load(data_file("set12.npz")).values():
        A = identity if len(x) == 256 else jflex.Blur([[1]], x.shape)
        found = solve(A, (x + 25 * random(x.shape)).astype("f4"), prior=TV()).x
        scores.append(10 * np.log10(255**2 / np.mean((found - x) ** 2)))
    assert np.mean(scores) >= 27.8


@pytest.mark.slow
@pytest.mark.full_size
def test_a_star_field():
    counts, psf, score = cases.stars()
    options = {"noise": jflex.Poisson(background=2), "bounds": (0, None)}
    assert score(solve(jflex.Blur(psf, counts.shape), counts.astype("f4"), **options).x) <= 0.08


@pytest.mark.slow
def test_a_score_that_is_flat_at_its_best_is_not_followed_down():
    """Under heavy blur and noise, a large picture's errors change by 0.1% an octave."""
    scene, psf = skimage.data.camera()[::2, ::2] / 255, problems.gaussian_psf(5, size=31)
    clean, truth = scipy.signal.fftconvolve(scene, psf, "valid"), scene[15:-15, 15:-15]
    b = (clean + 0.1 * clean.mean() * random(clean.shape)).astype("f4")
    A = jflex.Blur(psf, b.shape, boundary="unknown")
    found = solve(A, b, prior=TV(), method=MMGKS())
    fixed = (solve(A, b, prior=TV(), lam=found.lam * factor) for factor in (0.25, 4, 16))
    assert gap(A.crop(found.x), truth) < 1.03 * min(gap(A.crop(s.x), truth) for s in fixed)


@pytest.mark.slow
def test_a_trial_that_favours_a_wild_x_spoils_neither_lam_nor_the_start():
    """On 160 data, some tenth often finds its least error at a λ thousands of times too small.
    The solve stops once x has settled, which is soon, so that x shows where it started."""
    heat, errors, lams = problems.heat(160), [], []
    for seed in range(16):
        b = np.asarray(problems.add_noise(heat.A(heat.x_true), 0.03, seed=seed)[0], "f4")
        found = solve(heat.A, b, prior=TV(), method=MMGKS(), stop=jflex.SmallChange(5e-3))
        errors.append(gap(found.x, heat.x_true))
        lams.append(found.lam)
    assert max(errors) < 0.4 and max(lams) < 100 * min(lams)
