"""ParallelBeam against AIR Tools II and against rays clipped to each pixel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE, check_gradient, gap, matrix_of, random

import jflex
from jflex import ParallelBeam, check_adjoint


@pytest.mark.parametrize("size", [32, 33])
def test_matches_air_tools(size):
    data = {
        k.split("/")[1]: v
        for k, v in np.load(REFERENCE / "airtools.npz").items()
        if k.startswith(str(size))
    }
    A = ParallelBeam(
        (size, size), np.deg2rad(data["degrees"]), detectors=46, spacing=data["spacing"]
    )
    np.testing.assert_allclose(A(data["image"]), data["sinogram"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(A.adjoint(data["y"]), data["backprojection"], rtol=0, atol=1e-10)


def clipped_lengths(shape, angles, detectors, spacing, center):
    """The system matrix, from where each ray enters and leaves each pixel."""
    rows, columns = np.indices(shape).reshape(2, -1)
    centres = np.stack([columns - (shape[1] - 1) / 2, (shape[0] - 1) / 2 - rows], axis=1)
    matrix = []
    for angle in angles:
        normal, along = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        for detector in range(detectors):
            origin = (detector - center) * spacing * normal
            ends = np.sort([(centres + side - origin) / along for side in (-0.5, 0.5)], axis=0)
            matrix.append(np.maximum(ends[1].min(axis=1) - ends[0].max(axis=1), 0))
    return np.array(matrix)


@pytest.mark.parametrize("seed", range(6))
def test_any_geometry(seed):
    rng = np.random.default_rng(seed)
    shape, angles = tuple(rng.integers(1, 12, 2)), rng.uniform(-7, 7, rng.integers(1, 12))
    geometry = {
        "detectors": rng.integers(3, 20),
        "spacing": [0.3, 0.7, 1, 1.41, 1.5, 3][seed],
        "center": rng.uniform(-1, 8),
    }
    A, expected = (
        ParallelBeam(shape, angles, **geometry),
        clipped_lengths(shape, angles, **geometry),
    )
    assert gap(matrix_of(A, shape), expected) < 1e-12
    assert gap(matrix_of(A.H, A.out_shape), expected.T) < 1e-12


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_rays_along_pixel_edges_are_shared_equally(dtype):
    x, y = random((64, 64), 0, dtype), random((4, 65), 1, dtype)
    A = ParallelBeam(x.shape, np.arange(4) * np.pi / 2, detectors=65)
    sums = [x.sum(0), x.sum(1)[::-1], x.sum(0)[::-1], x.sum(1)]
    assert gap(A(x), [np.convolve(line, [0.5, 0.5]) for line in sums]) < 1e-5
    assert np.vdot(A(x), y) == pytest.approx(np.vdot(x, A.adjoint(y)), rel=1e-4)


def test_default_detectors_see_the_whole_image():
    A = ParallelBeam((20, 31), np.linspace(0, np.pi, 9))
    np.testing.assert_allclose(A(np.ones((20, 31))).sum(axis=1), 20 * 31, rtol=0.01)
    assert check_adjoint(A) < 1e-14


@pytest.mark.slow
def test_slices_and_gradients_through_a_solve():
    angles = np.linspace(0.1, 3, 7)
    sinograms = jax.vmap(ParallelBeam((10, 12), angles, detectors=15))(random((2, 10, 12)))

    def loss(p):
        A = ParallelBeam((10, 12), p["angles"], detectors=15, center=p["center"])
        return jnp.sum(jax.vmap(lambda b: jflex.solve(A, b, lam=0.1, max_steps=4).x)(p["b"]) ** 3)

    check_gradient(loss, {"b": sinograms, "angles": angles, "center": 7.13}, step=1e-7)


def test_the_derivative_of_each_direction_is_a_gather():
    A = ParallelBeam((8, 8), [0.3, 1.0])
    for fn, shape in ((A, A.in_shape), (A.H, A.out_shape)):
        gradient = jax.jit(jax.grad(lambda x, fn=fn: jnp.sum(fn(x) ** 2) / 2))
        assert "scatter" not in gradient.lower(random(shape)).as_text()
        assert gap(gradient(random(shape)), fn.adjoint(fn(random(shape)))) < 1e-14
