"""FanBeam against ASTRA and clipped rays; and volumes and origins, for both beams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.transform
from helpers import check_gradient, gap, matrix_of, random, slow

import jflex
from jflex import FanBeam, ParallelBeam, check_adjoint

ANGLES = np.linspace(0.1, 6, 7)
FAN = {"source_distance": 25.0, "detector_distance": 12.0}


@pytest.mark.parametrize(
    ("shape", "source", "detector", "spacing"),
    [((48, 48), 200, 90, 1.4), slow((33, 50), 45, 60, 0.8)],
)
def test_matches_astra_in_float32(shape, source, detector, spacing):
    astra, angles = pytest.importorskip("astra"), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    rays = astra.create_proj_geom("fanflat", spacing, 96, angles, source, detector)
    theirs = astra.OpTomo(
        astra.create_projector("line_fanflat", rays, astra.create_vol_geom(*shape))
    )
    A = FanBeam(
        shape,
        angles,
        source_distance=source,
        detector_distance=detector,
        detectors=96,
        spacing=spacing,
    )
    x, y = 1 + random(shape, 0, "f4") / 2, 1 + random(A.out_shape, 1, "f4") / 2
    assert (
        A(x).dtype == "f4"
        and gap(A(x), theirs.FP(x)) < 1e-4
        and gap(A.adjoint(y), theirs.BP(y)) < 1e-4
    )


def clipped_lengths(A):
    """The system matrix, from where each ray enters and leaves each pixel."""
    rows, columns = np.indices(A.in_shape).reshape(2, -1)
    centres, matrix = np.stack([columns - A.origin[1], A.origin[0] - rows], axis=1), []
    for angle in A.angles:
        along, ahead = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        source = -A.source_distance * ahead
        for detector in range(A.out_shape[1]):
            ray = A.detector_distance * ahead + (detector - A.center) * A.spacing * along - source
            ends = np.sort([(centres + side - source) / ray for side in (-0.5, 0.5)], axis=0)
            matrix.append(np.linalg.norm(ray) * np.maximum(ends[1].min(1) - ends[0].max(1), 0))
    return np.array(matrix)


@pytest.mark.parametrize("spacing", [0.4, 2.5])
def test_any_geometry(spacing):
    rng = np.random.default_rng(0)
    for source in (7.8, 9, 14, 300):
        numbers = {
            "source_distance": source,
            "detector_distance": rng.uniform(0, 20),
            "center": rng.uniform(3, 15),
        }
        A = FanBeam(
            (7, 9),
            rng.uniform(-6, 6, 6),
            detectors=19,
            spacing=spacing,
            origin=rng.uniform(2.5, 4.5, 2),
            **numbers,
        )
        expected = clipped_lengths(A)
        assert gap(matrix_of(A, A.in_shape), expected) < 1e-12
        assert gap(matrix_of(A.H, A.out_shape), expected.T) < 1e-12


def test_a_far_source_gives_parallel_rays_and_the_default_detector_sees_all():
    x, parallel = random((12, 10)), ParallelBeam((12, 10), ANGLES)
    gaps = [
        gap(
            FanBeam(x.shape, ANGLES, source_distance=far, detector_distance=0, detectors=16)(x),
            parallel(x),
        )
        for far in (1e3, 1e5, 1e7)
    ]
    assert gaps[2] < 0.02 * gaps[1] < 4e-4 * gaps[0]
    default = FanBeam(x.shape, ANGLES, **FAN).out_shape[1]
    wider = FanBeam(x.shape, ANGLES, **FAN, detectors=default + 4)(x)
    assert not wider[:, :2].any() and not wider[:, -2:].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "beam", [ParallelBeam, lambda *a: FanBeam(*a, **FAN)], ids=["parallel", "fan"]
)
def test_a_volume_is_its_slices(beam):
    volume, image, x = (
        beam((3, 9, 8), ANGLES),
        beam((9, 8), ANGLES),
        random((3, 9, 8), dtype=complex),
    )
    assert volume.out_shape == (3, *image.out_shape)
    assert gap(volume(x), [image(part) for part in x]) < 1e-14 and check_adjoint(volume) < 1e-14


@pytest.mark.parametrize("size", [64, slow(65)])
def test_the_axis_of_scikit_images_radon(size):
    x, degrees = (
        skimage.transform.resize(jflex.problems.shepp_logan(256), (size, size)),
        np.arange(0, 180, 7.0),
    )
    theirs = skimage.transform.radon(x, degrees).T

    def error(**options):
        return gap(
            ParallelBeam(x.shape, np.deg2rad(degrees), detectors=size, center=size // 2, **options)(
                x
            ),
            theirs,
        )

    assert error(origin=(size // 2, size // 2)) < 0.025
    assert size % 2 or error() > 0.04


@pytest.mark.slow
def test_gradients_in_the_geometry_under_jit_and_vmap():
    parameters = {"angles": ANGLES, "center": 8.13, "origin": np.array([4.2, 5.1]), **FAN}
    data = FanBeam((10, 12), ANGLES, detectors=18, **FAN)(random((10, 12)))

    def loss(p, b=data):
        A = FanBeam((10, 12), detectors=18, **p)
        return jnp.sum(jflex.solve(A, b, lam=0.1, max_steps=3).x ** 3)

    slope = jax.jit(jax.grad(loss))(parameters)
    check_gradient(loss, parameters, slope, step=1e-7)
    batch = jax.tree.map(lambda a: np.stack([a, 1.1 * a]).astype("f4"), parameters)
    single = jax.jit(jax.vmap(jax.grad(loss), (0, None)))(batch, data.astype("f4"))
    assert all(gap(single[key][0], slope[key]) < 0.02 for key in slope)


@pytest.mark.slow
def test_a_traced_source_inside_the_image_is_no_picture():
    def run(distance):
        A = FanBeam((10, 12), ANGLES, source_distance=distance, detector_distance=5, detectors=18)
        return jflex.solve(A, np.ones(A.out_shape), lam=1, max_steps=2).status

    assert jax.jit(jax.vmap(run))(np.array([30.0, 4.0])).tolist() == [
        jflex.Status.MAX_STEPS,
        jflex.Status.NONFINITE,
    ]
