"""Fourier against SigPy, and `stack` against a matrix."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, matrix_of, random

import jflex
from jflex import Fourier, Lp, check_adjoint, solve, stack


@pytest.mark.parametrize("shape", [(8, 6), (7, 9), (4, 5, 3)])
def test_matches_sigpy(shape):
    with warnings.catch_warnings(action="ignore"):
        mri = pytest.importorskip("sigpy.mri")
    mask, coils, x = random(shape) > 0, random((3, *shape), 1, complex), random(shape, 2, complex)
    A, theirs, y = (
        Fourier(mask, coils=coils),
        mri.linop.Sense(coils, weights=1.0 * mask),
        random(coils.shape, 3, complex),
    )
    assert gap(A(x), theirs(x)) < 1e-14 and gap(A.adjoint(y), theirs.H(y)) < 1e-14
    assert (
        gap(Fourier(mask)(x), mri.linop.Sense(np.ones((1, *shape)), weights=1.0 * mask)(x)[0])
        < 1e-14
    )


def test_its_hints_are_those_of_its_matrix():
    A = Fourier(random((5, 6)) > 0, coils=random((2, 5, 6), 1, complex))
    M, weights = matrix_of(A, (5, 6)), random(A.out_shape, 2) ** 2
    assert (
        gap(A.gram_diagonal(jnp.asarray(weights)).ravel(), weights.ravel() @ np.abs(M) ** 2) < 1e-13
    )
    waves = matrix_of(lambda k: jnp.fft.ifft2(k, norm="ortho"), (5, 6))
    assert gap(A.gram_spectrum().ravel(), np.sum(np.abs(M @ waves) ** 2, axis=0)) < 1e-13


MASK = (random((12, 10)) > 0) | (np.abs(np.arange(10) - 5) < 2)
COILS = (
    random((2, 1, 1), 1, complex)
    + random((2, 1, 1), 2) * np.linspace(-1, 1, 10)
    + np.zeros((12, 1))
)
IMAGE = np.hanning(12)[:, None] * np.hanning(10)


@pytest.mark.slow
def test_unsampled_entries_are_not_data():
    A = 2 * Fourier(MASK, coils=COILS)
    b, live = (
        np.asarray(A(IMAGE)) + 0.05 * random(A.out_shape, 3, complex),
        np.tile(MASK.ravel(), 2),
    )
    options = {"prior": Lp(2), "lam": jflex.Discrepancy(noise_level=0.1), "max_steps": 8}
    found = solve(A, np.where(MASK, b, np.nan), **options)
    listed = solve(matrix_of(A, IMAGE.shape)[live], b.ravel()[live], **options)
    assert gap(found.x.ravel(), listed.x) < 1e-10 and found.residual_norm == pytest.approx(
        listed.residual_norm
    )


def test_k_space_that_is_not_centred():
    A = Fourier(MASK, coils=COILS)
    with pytest.warns(UserWarning, match=r"centred.*fftshift\(b, axes=\(-2, -1\)\)"):
        jax.eval_shape(lambda: solve(A, np.fft.fft2(COILS * IMAGE), lam=1, max_steps=1))


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_gradients_and_a_batch_of_masks_in_float32(gradient):
    b = np.asarray(Fourier(np.ones_like(MASK), coils=COILS)(IMAGE)) + 0.05 * random(
        COILS.shape, 3, complex
    )

    def loss(p, mask=MASK):
        options = {
            "max_steps": 300 if gradient == "implicit" else 4,
            "stop": None,
            "gradient": gradient,
        }
        x = solve(
            Fourier(mask, coils=p["coils"]),
            p["b"],
            prior=jflex.TV(smoothing=0.1),
            lam=0.05,
            **options,
        ).x
        return jnp.sum(jnp.abs(x) ** 2)

    p = {"coils": COILS, "b": b}
    slope = jax.jit(jax.grad(loss))(p)
    check_gradient(loss, p, slope, step=1e-5)
    if gradient == "implicit":
        single = jax.tree.map(lambda a: a.astype("c8"), p)
        batch = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(single, np.stack([MASK, MASK[::-1]]))
        assert batch["b"].dtype == "c8" and gap(batch["b"][0], slope["b"]) < 0.01


@pytest.mark.slow
def test_stack_joins_rows():
    parts = [
        jflex.Blur(random((3, 3)), IMAGE.shape),
        Fourier(MASK),
        jflex.as_operator(random((7, 120)), in_shape=IMAGE.shape),
    ]
    A, M = stack(parts), np.vstack([matrix_of(part, IMAGE.shape) for part in parts])
    assert gap(matrix_of(A, IMAGE.shape), M) < 1e-14 and check_adjoint(A) < 1e-14
    b = M @ IMAGE.ravel()
    expected = np.linalg.solve(M.conj().T @ M + 0.1 * np.eye(120), M.conj().T @ b)
    spoiled = np.where(np.r_[np.ones(120, bool), MASK.ravel(), np.ones(7, bool)], b, np.nan)
    assert gap(solve(A, spoiled, prior=Lp(2), lam=0.1).x.ravel(), expected) < 1e-4


@pytest.mark.slow
def test_a_stack_under_jit_vmap_and_grad_in_float32():
    def loss(psf, b):
        A = stack([jflex.Blur(psf, 20), jflex.Blur(psf[::-1], 20)])
        return jnp.sum(solve(A, b, prior=jflex.TV(smoothing=0.1), lam=0.1, max_steps=4).x ** 2)

    psf, b = np.array([0.2, 0.5, 0.9]), random(40)
    single = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(psf, np.stack([b, -b]).astype("f4"))
    check_gradient(lambda psf: loss(psf, b), psf, single[1], tolerance=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("coils", [None, 3])
def test_packed_samples_give_the_same_minimiser(coils, monkeypatch):
    mask = random((9, 8), 1) > 0.3
    A = jflex.Fourier(mask, coils=coils and random((coils, 9, 8), 2, complex))
    x, weights = random(mask.shape, 3, complex), np.abs(random(A.out_shape, 4))
    options = {"prior": jflex.TV(smoothing=0.1), "lam": 0.1, "weights": weights, "max_steps": 10}
    expected = jflex.solve(A, A(x), **options)

    monkeypatch.setattr(jflex.operators.mri.fourier, "_WORTH_PACKING", 0)
    packed = A.packed()
    assert gap(packed(x), packed.pack(A(x))) < 1e-14 and jflex.check_adjoint(packed) < 1e-14
    found = jflex.solve(A, A(x), **options)
    assert gap(found.x, expected.x) < 1e-8
    assert found.residual_norm == pytest.approx(float(expected.residual_norm))
