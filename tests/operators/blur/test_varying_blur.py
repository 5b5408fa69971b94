"""A blur that changes across the field."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import widening_field
from helpers import check_gradient, gap, matrix_of, random
from scipy.interpolate import RegularGridInterpolator
from skimage import data

import jflex
from jflex import Blur, VaryingBlur

BOUNDARIES = ["unknown", "reflect", "periodic", "zero"]


def dense(psfs, shape):
    """One column for each point of the scene: its own PSF, as far as the frame sees it."""
    grid, size = psfs.shape[:2], np.array(psfs.shape[2:])
    centres = [(np.arange(-1, g + 1) + 0.5) * n / g - 0.5 for g, n in zip(grid, shape, strict=True)]
    at = RegularGridInterpolator(centres, np.pad(psfs, [(1, 1), (1, 1), (0, 0), (0, 0)], "edge"))
    columns = []
    for i, j in np.ndindex(*(shape + size - 1)):
        place = np.clip((i, j) - (size - 1) // 2, [c[0] for c in centres], [c[-1] for c in centres])
        full = np.zeros(shape + 2 * (size - 1))
        full[i : i + size[0], j : j + size[1]] = at(place)[0]
        columns.append(full[size[0] - 1 :, size[1] - 1 :][: shape[0], : shape[1]].ravel())
    return np.transpose(columns)


@pytest.mark.parametrize(
    ("grid", "shape"),
    [
        ((3, 3, 5, 5), (13, 11)),
        ((2, 4, 4, 3), (9, 14)),
        ((1, 2, 1, 6), (5, 4)),
        ((5, 1, 9, 2), (5, 7)),
    ],
)
def test_it_equals_a_dense_matrix(grid, shape):
    psfs = random(grid)
    A, expected = VaryingBlur(psfs, shape), dense(psfs, shape)
    for form in (A, A.for_many_products()):
        assert gap(matrix_of(form, A.in_shape), expected) < 1e-13
        assert gap(matrix_of(form.adjoint, shape), expected.T) < 1e-13


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_with_like_psfs_it_is_blur_on_complex_channels_too(boundary):
    psf, shape = random((4, 5)), (12, 10, 3)
    A = VaryingBlur(np.tile(psf, (3, 2, 1, 1)), shape, boundary=boundary)
    B = Blur(psf, shape, boundary=boundary)
    x, y = random(B.in_shape, 1, complex), random(shape, 2, complex)
    assert gap(A(x), B(x)) < 1e-13
    assert gap(A.adjoint(y), B.adjoint(y)) < 1e-13
    assert gap(A.crop(x), B.crop(x)) == 0
    assert gap(pickle.loads(pickle.dumps(A))(x), B(x)) < 1e-13


def test_it_is_traced_batched_and_differentiated_in_its_psfs():
    psfs, x = random((2, 2, 3, 3, 3)), random((10, 11), 1)

    def product(psfs):
        return VaryingBlur(psfs, (8, 9))(x.astype(psfs.dtype))

    batch = jax.jit(jax.vmap(product))(jnp.asarray(psfs, "f4"))
    assert batch.dtype == np.float32
    assert gap(batch[1].ravel(), dense(psfs[1], (8, 9)) @ x.ravel()) < 1e-5
    check_gradient(lambda psfs: jnp.sin(product(psfs)).sum(), jnp.asarray(psfs[0]))


@pytest.mark.slow
def test_a_solve_is_differentiated_in_the_psfs_in_single_precision():
    psfs, b = np.abs(random((2, 2, 3, 3))) / 7, random((8, 9), 1)

    def loss(psfs):
        A, method = VaryingBlur(psfs, (8, 9)), jflex.MMGKS()
        options = {"prior": jflex.Lp(2), "lam": 0.1, "max_steps": 30, "stop": None}
        return (jflex.solve(A, b.astype(psfs.dtype), method=method, **options).x ** 2).sum()

    def exact(psfs):
        A = dense(psfs, (8, 9))
        return (np.linalg.solve(A.T @ A + 0.1 * np.eye(A.shape[1]), A.T @ b.ravel()) ** 2).sum()

    gradient, step = eqx.filter_jit(jax.grad(loss))(jnp.asarray(psfs, "f4")), random(psfs.shape, 2)
    slope = (exact(psfs + 1e-6 * step) - exact(psfs - 1e-6 * step)) / 2e-6
    assert gradient.dtype == np.float32
    assert np.vdot(gradient, step) == pytest.approx(slope, rel=1e-2)


@pytest.mark.slow
def test_it_beats_any_one_psf_where_the_blur_doubles():
    b, psfs, score = widening_field(data.camera()[60:200, 180:320] / 255, width=1.1, noise=0.003)
    A = VaryingBlur(psfs, b.shape)
    options = {"bounds": (0, None), "noise": jflex.Outliers(), "max_steps": 500}
    solution = jflex.solve(A, b, prior=jflex.TV(), **options)
    singles = [jflex.deblur(b, psfs[i, j], prior=jflex.TV()).x for i, j in [(2, 2), (1, 2), (1, 1)]]
    assert solution.status == jflex.Status.CONVERGED
    assert score(A.crop(solution.x)) < 0.9 * min(map(score, singles))


@pytest.mark.slow
def test_it_takes_photon_counts():
    light, psfs, score = widening_field(data.camera()[60:200, 180:320] / 255, noise=0)
    counts, A = (
        np.random.default_rng(0).poisson(3000 * light).astype("f4"),
        VaryingBlur(psfs, light.shape),
    )
    x = jflex.solve(A, counts, prior=jflex.TV(), noise=jflex.Poisson(), bounds=(0, None)).x
    assert x.min() >= 0
    assert score(A.crop(x) / 3000) < 0.75 * score(counts / 3000)


@pytest.mark.parametrize(
    ("psfs", "shape", "message"),
    [
        (np.ones((9, 5, 5)), (20, 20), "rows, columns, h, w"),
        (np.ones((3, 3, 5, 5)), (400,), "own shape"),
        (np.ones((5, 5, 3, 3)), (3, 20, 20), "channels last"),
        (np.ones((2, 2, 3, 3), complex), (9, 9), "must be real"),
        (np.eye(2)[..., None, None] * np.ones((3, 3)), (9, 9), r"psfs\[0, 1\] is all zeros"),
        (np.full((2, 2, 3, 3), np.nan), (9, 9), "psfs holds NaN"),
    ],
)
def test_bad_input_is_named(psfs, shape, message):
    with pytest.raises(ValueError, match=message):
        VaryingBlur(psfs, shape)
