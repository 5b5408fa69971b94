"""Arrays and operators as people really have them give the result of clean ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import gap, matrix_of, random, slow, small_problem

import jflex
from jflex import Blur, solve

IMAGE = np.random.default_rng(0).integers(0, 200, (17, 19))
PSF = np.array([[1, 2, 1], [2, 9, 2], [0, 2, 1]])


def deblur(b, psf=PSF * 1.0):
    return solve(Blur(psf, np.shape(b)), b, lam=1.0, max_steps=6).x


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("form", "clean"),
    [
        (lambda a: a.astype("u1"), "f8"),
        (lambda a: a.astype("u2"), "f8"),
        (lambda a: a.astype(">i2"), "f8"),
        (lambda a: a.astype(">f8"), "f8"),
        (lambda a: a.astype(">f4"), "f4"),
        (lambda a: a.astype("f2"), "f4"),
        (lambda a: a.astype(np.longdouble), "f8"),
        (lambda a: jnp.asarray(a, jnp.bfloat16), "f4"),
        (lambda a: jnp.asarray(a, jnp.uint8), "f8"),
        (np.asfortranarray, "f8"),
        (lambda a: a[::-1, ::-1].copy()[::-1, ::-1], "f8"),
        (read_only, "f8"),
        (np.ndarray.tolist, "f8"),
        (np.asmatrix, "f8"),
        (np.ma.masked_invalid, "f8"),
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_forms_of_an_image(form, clean):
    found = deblur(form(IMAGE))
    assert found.dtype == clean
    np.testing.assert_array_equal(found, deblur(IMAGE.astype(clean)))


def test_booleans_memory_maps_and_psfs(tmp_path):
    np.testing.assert_array_equal(deblur(IMAGE > 99), deblur(1.0 * (IMAGE > 99)))
    np.save(tmp_path / "image.npy", IMAGE.astype(">u2"))
    np.testing.assert_array_equal(
        deblur(np.load(tmp_path / "image.npy", mmap_mode="r")), deblur(IMAGE)
    )
    np.testing.assert_array_equal(deblur(IMAGE, PSF.astype("u1")), deblur(IMAGE))


@pytest.mark.slow
def test_an_unnormalised_psf_only_scales_a_colour_image():
    x = np.stack([jflex.problems.camera(33)[:, 2:] ** power for power in (0.5, 1, 2)], axis=-1)
    b, _ = jflex.problems.add_noise(Blur(np.ones((3, 3)) / 9, x.shape)(x), 0.01)
    prior = jflex.Lp(1, transform=jflex.Wavelet())
    first, second = (solve(Blur(np.ones((3, 3)) / c, x.shape), b, prior=prior).x for c in (9, 1))
    assert gap(9 * second, first) < 1e-8
    assert gap(first, x) < gap(b, x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_problem_from_a_mat_file_with_numpy_scalars_as_options():
    P = small_problem()
    clean = solve(
        P.A, P.b, prior=jflex.Lp(1), lam=jflex.Discrepancy(P.noise), max_steps=20, x_true=P.x
    )
    found = solve(
        np.asmatrix(np.asfortranarray(P.A)),
        P.b[:, None],
        prior=jflex.Lp(np.int8(1)),
        method=jflex.FLSQR(hybrid=np.str_("R")),
        lam=jflex.Discrepancy(np.array([[P.noise]])),
        max_steps=np.array([[20.0]]),
        x_true=P.x[:, None],
        keep_basis=np.False_,
    )
    np.testing.assert_array_equal(found.history.error, clean.history.error)


@pytest.mark.parametrize(
    ("A_type", "b_type", "x_type"),
    [slow("f8", "c8", "c8"), slow("c16", "f4", "c8"), ("f4", "f8", "f8")],
)
def test_precision_follows_b(A_type, b_type, x_type):
    A, b = np.eye(6) + 0.1 * random((6, 6), 0, A_type), random(6, 1, b_type)
    solution = solve(A.astype(A_type), b, lam=0)
    assert solution.x.dtype == x_type and solution.lam.dtype == np.finfo(x_type).dtype
    assert gap(solution.x, np.linalg.solve(A, b)) < 1e-5


def foreign(library):
    """Another library's operator, and the shape of its input."""
    if library == "scipy":
        return scipy.sparse.linalg.aslinearoperator(random((14, 12), dtype=complex)), (12,)
    if library == "sparse":
        return scipy.sparse.coo_array(random((14, 12)).clip(0)), (12,)
    module = pytest.importorskip(library)
    if library == "pylops":
        return module.signalprocessing.Convolve2D((5, 6), PSF * 1.0, offset=(1, 1)), (5, 6)
    if library == "lineax":
        return 2 * module.MatrixLinearOperator(jnp.asarray(random((14, 12)))), (12,)
    rays = module.create_proj_geom("parallel", 1.0, 9, np.linspace(0.1, 3, 7))
    return module.OpTomo(module.create_projector("line", rays, module.create_vol_geom(5, 6))), (
        5,
        6,
    )


@pytest.mark.parametrize("library", ["scipy", "sparse", "pylops", "lineax", "astra"])
@pytest.mark.slow
def test_other_libraries_operators_under_jit_vmap_and_grad(library, standard_promotion):
    theirs, shape = foreign(library)
    units = np.eye(np.prod(shape))
    product = getattr(theirs, {"lineax": "mv", "astra": "FP"}.get(library, "dot"))
    matrix = np.stack([np.ravel(product(unit)) for unit in units], axis=1)
    data = random((2, *jflex.as_operator(theirs).out_shape), 1, np.result_type(matrix, float))

    def run(A, data):
        def loss(b):
            x = solve(A, b, lam=0.1, max_steps=4).x
            return jnp.sum(jnp.abs(x) ** 2), x

        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data)

    (slope, x), expected = run(theirs, data), run(matrix, data.reshape(2, -1))
    tolerance = 1e-4 if library == "astra" else 1e-10  # ASTRA works in float32
    assert x.shape == (2, *shape)
    assert gap(slope.reshape(2, -1), expected[0]) < tolerance
    assert gap(x.reshape(2, -1), expected[1]) < tolerance


@pytest.mark.slow
def test_a_function_with_scan_inside_jit():
    def leaky_sum(x):
        return jax.lax.scan(lambda total, v: (0.5 * total + v,) * 2, 0.0, x)[1]

    b = random(9)
    x = jax.jit(lambda b: solve(leaky_sum, b, lam=0).x)(b)
    assert gap(x, np.linalg.solve(matrix_of(leaky_sum, (9,)), b)) < 1e-5
