"""ConeBeam against line integrals in closed form, FanBeam, and its own dense matrix."""

import pickle
import re

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_gradient, gap, matrix_of, random, slow

import jflex
from jflex import ConeBeam, FanBeam, check_adjoint
from jflex.operators.tomography import cone_rays

ANGLES = np.linspace(0.1, 6, 7)
DISTANCES = {"source_distance": 25.0, "detector_distance": 12.0}


@pytest.fixture(scope="module")
def ellipsoids():
    return cases.ellipsoid_volume((48, 48, 48), soft=True, finer=1).astype("f4")


@pytest.mark.parametrize(
    "name", ["helix", *map(slow, ("narrow", "wide", "fine", "coarse", "offset"))]
)
def test_ellipsoids_match_their_line_integrals(ellipsoids, name):
    geometry = cases.cone_scans(48)[name]
    views = ConeBeam(**geometry)(ellipsoids)
    assert views.dtype == "f4" and gap(views, cases.ellipsoid_views(geometry, soft=True)) < 0.01


def test_the_middle_plane_is_the_fan_beam():
    x, shared = random((5, 9, 12)), {**DISTANCES, "origin": (4.4, 5.2), "spacing": 0.8}
    fan = FanBeam(x.shape[1:], ANGLES, **shared, detectors=21, center=9.3)
    cone = ConeBeam(x.shape, ANGLES, **shared, detectors=(7, 21), center=(3, 9.3))
    assert gap(cone(x)[:, 3], fan(x[2])) < 1e-13


@pytest.mark.parametrize("spacing", [(0.4, 2.5), slow((2.5, 0.4))])
def test_the_adjoint_is_exact_for_any_geometry(spacing):
    rng = np.random.default_rng(0)
    for source in (7.8, 9, 14, 20, 30, 300):  # from strips of one line to strips of four
        A = ConeBeam(
            (5, 6, 9),
            [0, np.pi / 4, np.pi / 2, *rng.uniform(-6, 6, 3)],
            source_distance=source,
            detector_distance=rng.uniform(0, 10),
            detectors=(8, 11),
            spacing=spacing,
            center=rng.uniform(2, 7, 2),
            origin=rng.uniform(2.5, 4.5, 2),
            heights=rng.uniform(-2, 2, 6),
        )
        assert check_adjoint(A) < 1e-14


@pytest.mark.slow
def test_views_in_uneven_groups_give_the_same_matrix(monkeypatch):
    A = ConeBeam((3, 5, 4), np.arange(11.0) / 2, **DISTANCES, heights=np.arange(11) / 9)
    expected = matrix_of(A, A.in_shape)
    monkeypatch.setattr(cone_rays, "_CACHED", 1)
    jax.clear_caches()
    assert gap(matrix_of(A, A.in_shape), expected) < 1e-14
    assert gap(matrix_of(A.H, A.out_shape), expected.T) < 1e-13


@pytest.mark.slow
def test_the_default_detector_sees_all_of_a_complex_volume():
    x = random((6, 9, 8), dtype=complex)
    A = pickle.loads(pickle.dumps(ConeBeam(x.shape, ANGLES, **DISTANCES)))
    wider = ConeBeam(x.shape, ANGLES, **DISTANCES, detectors=np.add(A.out_shape[1:], 4))(x)
    assert np.linalg.norm(wider[:, 2:-2, 2:-2]) > 0.9999 * np.linalg.norm(wider)
    assert gap(A(x).imag, A(x.imag)) < 1e-14


@pytest.mark.slow
def test_gradients_in_the_geometry_under_jit_and_vmap():
    parameters = {"angles": ANGLES, "heights": ANGLES / 5 - 0.5, **DISTANCES}
    parameters |= {"center": np.array([3.3, 8.13]), "origin": np.array([4.2, 5.1])}
    data = random((7, 8, 18))

    def loss(p, b=data):
        A = ConeBeam((5, 10, 12), detectors=(8, 18), **p)
        return jnp.sum(jflex.solve(A, b, lam=0.1, max_steps=2).x ** 3)

    slope = jax.jit(jax.grad(loss))(parameters)
    check_gradient(loss, parameters, slope, step=1e-7)
    batch = jax.tree.map(lambda a: np.stack([a, 2 * a]).astype("f4"), parameters)
    single = jax.jit(jax.vmap(jax.grad(loss), (0, None)))(batch, data.astype("f4"))
    assert all(gap(single[key][0], slope[key]) < 0.02 for key in slope)


@pytest.mark.slow
def test_the_gradient_in_the_centre_alone_points_to_the_true_one():
    geometry = cases.cone_scans(16)["narrow"]
    b = cases.ellipsoid_views(geometry | {"center": (7.5, 8.2)}, soft=True).astype("f4")

    @jax.jit
    @jax.grad
    def slope(column):
        A = ConeBeam(**geometry, center=(7.5, column))
        return jflex.solve(A, b, prior=jflex.Lp(2), lam=0, max_steps=4, stop=None).residual_norm

    assert slope(np.float32(7.6)) < 0 < slope(np.float32(8.8))


@pytest.mark.slow
@pytest.mark.full_size
def test_a_helix_gets_nearly_the_best_lam():
    geometry, truth = cases.cone_scans(32)["helix"], cases.ellipsoid_volume((32, 32, 32))
    b = jflex.problems.add_noise(cases.ellipsoid_views(geometry).astype("f4"), 0.05)[0]
    A, options = ConeBeam(**geometry), {"prior": jflex.TV(), "bounds": (0, None)}
    found = jflex.solve(A, b, **options)
    others = (jflex.solve(A, b, lam=f * found.lam, max_steps=60, **options) for f in (0.5, 2, 4))
    assert found.status == jflex.Status.CONVERGED
    assert gap(found.x, truth) < min(0.1, 1.1 * min(gap(other.x, truth) for other in others))


@pytest.mark.slow
@pytest.mark.full_size
def test_an_object_may_run_past_the_detector(monkeypatch):
    monkeypatch.setattr(cases, "ELLIPSOIDS", ((1, (0, 0, 0), (4, 0.8, 0.7)), *cases.ELLIPSOIDS[1:]))
    geometry = cases.cone_scans(32)["helix"] | {"shape": (40, 32, 32), "heights": 0}
    b = jflex.problems.add_noise(cases.ellipsoid_views(geometry).astype("f4"), 0.01)[0]
    found = jflex.solve(ConeBeam(**geometry), b, prior=jflex.TV(), bounds=(0, None))
    seen = slice(14, 26)
    assert found.status == jflex.Status.CONVERGED
    assert gap(found.x[seen], cases.ellipsoid_volume(geometry["shape"])[seen]) < 0.07


@pytest.mark.slow
@pytest.mark.full_size
def test_the_walnut():
    b, geometry, score = cases.walnut()
    found = jflex.solve(ConeBeam(**geometry), b, prior=jflex.TV(), bounds=(0, None))
    assert found.status == jflex.Status.CONVERGED and score(found.x) <= 0.122


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (8, 8)}, "shape must be (slices, height, width) … FanBeam"),
        ({"angles": np.arange(0, 360, 12)}, "looks like degrees … np.deg2rad"),
        ({"angles": np.arange(720.0), "heights": np.arange(720.0)}, "looks like degrees"),
        ({"source_distance": 5}, "puts the source inside … not in mm"),
        ({"detectors": 12}, "detectors has shape () … for rows, and then for columns"),
        ({"detectors": (0, 12)}, "detectors must be"),
        ({"center": 3.5}, "center has shape () … for rows"),
        ({"spacing": (1, 1, 1)}, "spacing has shape (3,)"),
        ({"spacing": (1, 0)}, "spacing must be finite and positive"),
        ({"heights": [0, 1]}, "heights has shape (2,) … one height for each angle"),
    ],
)
def test_a_bad_argument_gets_its_cure(changes, message):
    with pytest.raises(ValueError, match=".*".join(map(re.escape, message.split(" … ")))):
        ConeBeam(**({"shape": (4, 8, 8), "angles": ANGLES, **DISTANCES} | changes))


def test_a_long_helix_is_not_taken_for_degrees():
    angles = 0.21 * np.arange(200)
    assert ConeBeam((4, 8, 8), angles, **DISTANCES, heights=angles).out_shape[0] == 200


def test_data_in_another_order_are_told_apart_even_if_the_shape_fits():
    geometry = cases.cone_scans(24)["narrow"]
    A, b = ConeBeam(**geometry), cases.ellipsoid_views(geometry)
    b += 0.1 * random(b.shape)
    A.check_data(b)  # a warning would be an error
    for order in (0, 2, 1), (1, 0, 2), (2, 0, 1):
        with pytest.warns(
            UserWarning, match=re.escape(f"transpose{tuple(np.argsort(order).tolist())}")
        ):
            A.check_data(b.transpose(order))
    with pytest.warns(UserWarning, match="wants line integrals"):
        A.check_data(np.exp(-b / 20))
    with pytest.raises(ValueError, match=re.escape("b.transpose(1, 0, 2)")):
        jflex.solve(ConeBeam(**geometry | {"detectors": (5, 9)}), np.ones((5, 24, 9)))
