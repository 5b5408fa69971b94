"""Combining operators keeps what they know of themselves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from helpers import gap, random

import jflex
from jflex import TV, as_operator, problems, solve, stack

ANGLES = np.linspace(0, 2 * np.pi, 9, endpoint=False)
DISTANCES = {"source_distance": 40, "detector_distance": 10}


def kinds():
    """For each kind: the operator, and the options that bring its structure into play."""
    psf, tv = problems.gaussian_psf(1.2, size=7), {"prior": TV()}
    units = random((40, 12)) * np.logspace(0, 3, 12)
    sparse = scipy.sparse.csr_array(random((40, 24)) * (random((40, 24), seed=1) > 0))
    mask, coils = random((16, 16)) > 0, 1 + 0.3 * random((2, 16, 16), seed=1)
    return {
        "blur": (jflex.Blur(psf, (64, 64), boundary="unknown"), tv),
        "reflecting blur": (jflex.Blur(psf, (16, 16)), tv),
        "varying blur": (jflex.VaryingBlur(np.stack([[psf, psf.T]] * 2), (16, 16)), tv),
        "parallel": (jflex.ParallelBeam((12, 12), ANGLES), tv),
        "fan": (jflex.FanBeam((12, 12), ANGLES, **DISTANCES), tv),
        "cone": (jflex.ConeBeam((6, 8, 8), ANGLES, **DISTANCES), tv),
        "fourier": (jflex.Fourier(mask, coils=coils), tv),
        "dense": (as_operator(units), {"bounds": (0, None)}),
        "sparse": (as_operator(sparse), tv),
        "function": (as_operator(jnp.cumsum, in_shape=24), tv),
        "host": (as_operator(scipy.sparse.linalg.aslinearoperator(sparse)), tv),
    }


KINDS = kinds()


def identity(shape, rng):
    size = int(np.prod(shape))
    if size > 1000 or rng.random() < 0.5:
        return as_operator(lambda y: y, in_shape=shape)
    return as_operator(np.eye(size), in_shape=shape, out_shape=shape)


def equals_of(A, rng):
    """Operators that are c times A, each with its c."""
    c = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
    return {
        "c * A": (c * A, c),
        "I @ A": (identity(A.out_shape, rng) @ A, 1),
        "A + 0 * A": (A + 0 * A, 1),
        "stack([A])": (stack([A]), 1),
        "all at once": (c * stack([(A - 0 * A) @ identity(A.in_shape, rng)]), c),
    }


@pytest.mark.parametrize(
    "kind", [k if k == "dense" else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_an_equal_operator_gives_the_same_solution(kind):
    (A, options), rng = KINDS[kind], np.random.default_rng(list(KINDS).index(kind))
    x = np.cumsum(np.abs(random(A.in_shape, seed=2)) > 1, axis=-1).astype(float)
    clean = np.asarray(A(x))
    b = np.abs(clean).mean() * 0.02 * rng.standard_normal(clean.shape) + clean
    expected = solve(A, b, **options)
    *simple, combined = equals_of(A, rng).items()
    # Each compiles a solve, so the kinds take turns at the simple ones.
    for name, (equal, c) in simple[list(KINDS).index(kind) % len(simple)], combined:
        found = solve(equal, c * b.reshape(equal.out_shape), **options)
        assert (found.status, found.steps) == (expected.status, expected.steps), name
        assert np.isclose(found.lam, c**2 * expected.lam, rtol=1e-5, atol=0), name
        assert gap(found.x, expected.x) < 1e-5, name


@pytest.mark.parametrize("kind", KINDS)
def test_a_multiple_and_a_sum_state_all_that_their_part_does(kind):
    A = KINDS[kind][0]
    weights = jnp.asarray(np.abs(random(A.out_shape)))

    def stated(A):
        squared = A.gram_diagonal(weights), A.gram_spectrum()
        return squared, (A.convolution_kernel(), A.periodic_kernel()), A.data_mask()

    squared, kernels, mask = own = eqx.filter_jit(stated)(A)
    for tripled in (3 * A, A + 2 * A):
        found = eqx.filter_jit(stated)(tripled)
        assert jax.tree.structure(found) == jax.tree.structure(own)
        expected = jax.tree.map(lambda a: 9 * a, squared), jax.tree.map(lambda a: 3 * a, kernels)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves((expected, mask)), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-12)
        assert tripled.likely_faults() == A.likely_faults()
        facts = (jflex.Structure.of(each) for each in (tripled, A))
        assert len({(each.dense, each.sums_along_rays) for each in facts}) == 1


def test_the_kernels_of_sums_products_and_adjoints():
    large, small = np.abs(random((5, 5))), np.abs(random((3, 1), seed=1))
    A, B = (jflex.Blur(psf, (12, 12), boundary="periodic") for psf in (large, small))
    x = random((12, 12))
    product = np.fft.ifft2(np.fft.fft2((A - B).periodic_kernel()) * np.fft.fft2(x)).real
    assert gap(product, A(x) - B(x)) < 1e-12
    assert gap((A - B).convolution_kernel(), large - np.pad(small, [(1, 1), (2, 2)])) < 1e-12
    assert gap((A @ B).convolution_kernel(), scipy.signal.convolve(large, small)) < 1e-12
    assert gap(A.H.convolution_kernel(), large[::-1, ::-1]) == 0


def test_a_factor_that_is_trained_from_the_identity_is_kept():
    M, b = random((8, 8)), random((8,))

    def loss(mixing):
        A = as_operator(mixing) @ as_operator(M)
        return solve(A, b, prior=jflex.Lp(2), lam=0.1, max_steps=8).x.sum()

    def exact(mixing):
        return jnp.linalg.solve((A := mixing @ M).T @ A + 0.1 * np.eye(8), A.T @ b).sum()

    assert gap(jax.grad(loss)(jnp.eye(8)), jax.grad(exact)(jnp.eye(8))) < 1e-6


class Overriding(jflex.Blur):
    def gram_diagonal(self, weights):
        return super().gram_diagonal(weights) + 1


def test_an_overridden_method_reaches_through_combinators():
    plain, own = (kind(np.ones((3, 3)), (8, 8)) for kind in (jflex.Blur, Overriding))
    ones = jnp.ones((8, 8))
    assert gap(stack([own]).gram_diagonal(ones.ravel()), plain.gram_diagonal(ones) + 1) < 1e-12
    assert gap((2 * own).gram_diagonal(ones), 4 * plain.gram_diagonal(ones) + 1) < 1e-12


@pytest.mark.parametrize(
    ("make", "shape", "options", "word"),
    [
        (jflex.ParallelBeam, (8, 8), {"center": 40}, "center"),
        (jflex.ParallelBeam, (8, 8), {"detectors": 2, "spacing": 50}, "spacing"),
        (jflex.FanBeam, (8, 8), {"center": -30, **DISTANCES}, "center"),
        (jflex.ConeBeam, (4, 8, 8), {"heights": 300 + ANGLES, **DISTANCES}, "heights"),
        (jflex.ConeBeam, (4, 8, 8), {"center": (90, 7), **DISTANCES}, r"center\[0\]"),
        (jflex.ConeBeam, (4, 8, 8), {"center": (3, 90), **DISTANCES}, "center"),
    ],
)
def test_a_geometry_that_sees_nothing_is_named(make, shape, options, word):
    with pytest.warns(UserWarning, match=word):
        A = make(shape, ANGLES, **options)
    assert not A(np.ones(shape)).any()


@pytest.mark.parametrize("center", [-4.9, 8.9])
def test_one_that_grazes_a_corner_is_not(center):
    assert jflex.ParallelBeam((8, 8), [np.pi / 4], detectors=5, center=center)(
        np.ones((8, 8))
    ).any()


def test_any_operator_that_sees_nothing_says_so():
    with pytest.warns(UserWarning, match="coils"):
        A = jflex.Fourier(np.ones((4, 4)), coils=np.zeros((1, 4, 4)))
    assert "sees nothing" in solve(A, np.ones((1, 4, 4)), lam=1, max_steps=2).message


class RealOnly(jflex.Operator):
    in_shape = out_shape = (8,)

    def __call__(self, x):
        return jnp.fft.irfft(jnp.fft.rfft(x)[:4], 8)


def test_a_factor_is_probed_only_as_the_solve_would_call_it():
    M, options = random((8, 8)), {"prior": jflex.Lp(2), "lam": 0.1, "max_steps": 30}
    smoothed = np.fft.irfft(np.fft.rfft(M, axis=0)[:4], 8, axis=0)
    found = solve(RealOnly() @ as_operator(M), M[0], **options)
    assert gap(found.x, solve(smoothed, M[0], **options).x) < 1e-6

    C, real_part = random((8, 8), dtype=complex), as_operator(lambda x: x.real + 0j, in_shape=8)
    found = solve(as_operator(C) @ real_part, C[0], **options)  # the identity, for a real x alone
    assert not np.imag(found.x).any()
