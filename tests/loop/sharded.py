"""Run by test_sharding.py in processes of their own, since the device count is set at start-up."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import cases
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from helpers import gap, random
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jflex

PSF = np.array([[1, 2, 1], [2, 6, 3], [0, 1, 1]]) / 17


def run(b, **options):
    return jflex.solve(
        jflex.Blur(PSF, b.shape), b, lam=jflex.Discrepancy(noise_level=0.3), max_steps=40, **options
    )


def split(array, kind=AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("devices",), axis_types=(kind,))
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def batch(kind=AxisType.Auto):
    data = random((4, 12, 12))
    found = jax.jit(jax.vmap(run))(split(data, kind))
    for shard in found.x.addressable_shards:
        assert gap(shard.data, [run(b).x for b in data[shard.index[0]]]) < 1e-10
        assert len(shard.data) == 4 // jax.device_count()


def one_large_problem(kind=AxisType.Auto):
    b = random((128, 128))

    def compiled(b):
        return jax.jit(lambda b: run(b).x).lower(b).compile()

    whole, sharded = compiled(b), compiled(split(b, kind))
    assert gap(sharded(split(b, kind)), whole(b)) < 1e-10
    memory = [c.memory_analysis().temp_size_in_bytes for c in (sharded, whole)]
    assert memory[0] < 0.35 * memory[1], memory


def volume():
    A = jflex.FanBeam((8, 12, 12), np.arange(9.0) / 3, source_distance=40, detector_distance=9)
    b = np.asarray(A(random(A.in_shape)))
    run = jax.jit(lambda b: jflex.solve(A, b, prior=jflex.TV(), lam=0.5, max_steps=10).x)
    found = run(split(b))
    assert gap(found, run(b)) < 1e-9 and len(found.addressable_shards[0].data) == 2


def compiled_scan(A, b):
    solve = jax.jit(lambda b: jflex.solve(A, b, prior=jflex.TV(), bounds=(0, None)).x)
    return solve.lower(b).compile()


def scan_of(beam, size):
    x = cases.ellipsoid_volume((size,) * 3, finer=1)
    angles = np.arange(16) * np.pi / 8
    if beam == "parallel":
        A = jflex.ParallelBeam(x.shape, angles / 2)
    else:
        distances = {"source_distance": 3 * size, "detector_distance": 0}
        A = jflex.ConeBeam(x.shape, angles, **distances, heights=angles - np.pi)
    b = np.asarray(A(x))
    return A, b + 0.02 * b.mean() * random(b.shape)


def scan(beam):
    """With nothing given, and outside `jit`."""
    A, b = scan_of(beam, 16)
    found, expected = (jflex.solve(A, b, prior=jflex.TV(), bounds=(0, None)) for b in (split(b), b))
    assert np.isclose(found.lam.addressable_data(0), expected.lam)
    for shard in found.x.addressable_shards:
        assert gap(shard.data, expected.x[shard.index]) < 1e-6
        assert len(shard.data) == 16 // jax.device_count()


def memory(beam):
    A, b = scan_of(beam, 64)
    whole, *parts = (
        compiled_scan(A, b).memory_analysis().temp_size_in_bytes
        for b in (b, split(b), split(b, AxisType.Explicit))
    )
    assert max(parts) < 0.25 * whole and whole < 40 * 8 * 64**3, (parts, whole)


def huge():
    """Counts pass what 32 bits hold. This compiles, and allocates nothing."""
    jax.config.update("jax_enable_x64", False)
    jflex.loop.run.has_room = lambda *_: True
    A = jflex.ParallelBeam((2**20, 64, 64), np.arange(64) * np.pi / 64, detectors=80)
    b = jax.ShapeDtypeStruct(A.out_shape, "f4", sharding=split(np.zeros(8)).sharding)
    assert compiled_scan(A, b).memory_analysis().temp_size_in_bytes < 50 / 8 * 4 * 2**32


def cone_gradient():
    """In the data and in the geometry, which reaches each device whole."""
    A, b = scan_of("cone", 8)

    def loss(A, b):
        return jnp.sum(A(A.adjoint(b)) ** 2)

    slope = jax.jit(jax.grad(loss, (0, 1)))
    for found, expected in zip(*(jax.tree.leaves(slope(A, b)) for b in (split(b), b)), strict=True):
        assert gap(found, expected) < 1e-10
    assert gap(A.adjoint(split(b, AxisType.Explicit)), A.adjoint(b)) < 1e-12
    both = np.stack([b, 2 * b] * 2)
    assert gap(jax.vmap(A.adjoint)(split(both)), jax.vmap(A.adjoint)(both)) < 1e-12


def gradient():
    b, slope = random((64, 64)), jax.jit(jax.grad(lambda b: jnp.sum(run(b).x ** 2)))
    assert gap(slope(split(b)), slope(b)) < 1e-9


def explicit():
    batch(AxisType.Explicit)
    one_large_problem(AxisType.Explicit)


def picture():
    image, options = random((32, 32)), {"lam": 0.5, "max_steps": 3}
    expected = jflex.deblur(image, PSF, **options).x
    for kind in AxisType.Explicit, AxisType.Auto:
        assert gap(jflex.deblur(split(image, kind), PSF, **options).x, expected) < 1e-9


def sparse():
    """What is kept of a matrix must not tie it to the mesh that it was first used under."""
    matrix, x = scipy.sparse.random(8, 8, 0.5, "csr", random_state=0), random(8)
    with jax.set_mesh(split(x).sharding.mesh):
        jflex.as_operator(matrix)(x)
    assert gap(jflex.as_operator(matrix)(jax.device_put(x, jax.devices()[1])), matrix @ x) < 1e-14


def one_problem():
    """Outside `jit`, where the checks of the arguments can see only a part of each."""
    b, weights, lower = random((16, 16)), random((16, 16), 1) ** 2, random((16, 16), 2)

    def solved(b, weights, lower):
        options = {"prior": jflex.Lp(2), "method": jflex.FISTA(), "lam": 0.1, "max_steps": 2}
        A = jflex.Blur(PSF, b.shape)
        return jflex.solve(A, b, weights=weights, bounds=(lower, None), **options).x

    found, expected = solved(*map(split, (b, weights, lower))), solved(b, weights, lower)
    for shard in found.addressable_shards:
        assert gap(shard.data, expected[shard.index]) < 1e-12


def manual(*names):
    """Each method under `shard_map` and `pmap`, with a gradient, against `vmap`."""
    data, scan = random((4, 36, 32)), jflex.ParallelBeam((9, 9), np.arange(36.0) / 12, detectors=32)
    cone = jflex.ConeBeam(
        (8, 6, 6), np.arange(12) / 2, source_distance=30, detector_distance=0, detectors=(12, 8)
    )
    smooth = {"prior": jflex.TV(smoothing=0.1), "lam": 0.5}
    solves = {
        "FLSQR": lambda b: jflex.solve(jflex.Blur(PSF, b.shape), b, max_steps=4),
        "probed": lambda b: jflex.solve(lambda x: 2 * x, b[:, 0], max_steps=3),
        "deblur": lambda b: jflex.deblur(b, PSF, max_steps=4),
        "implicit": lambda b: jflex.solve(scan, b, **smooth, gradient="implicit"),
        "plain": lambda b: jflex.solve(scan, b, lam=jflex.GCV(), max_steps=3, gradient="plain"),
        "cone": lambda b: jflex.solve(cone, b.reshape(cone.out_shape), **smooth, max_steps=2),
        "IRN": lambda b: jflex.solve(scan, b, **smooth, method=jflex.IRN(), max_steps=4),
        "FISTA": lambda b: jflex.solve(scan, b, method=jflex.FISTA(), lam=1, max_steps=4),
        "SpaRSA": lambda b: jflex.solve(scan, b, method=jflex.SpaRSA(), lam=1, max_steps=4),
    }
    mesh, each = split(data).sharding.mesh, PartitionSpec("devices")
    for name in names:
        slope = jax.grad(lambda b, name=name: jnp.sum(solves[name](b).x ** 2))
        expected = jax.jit(jax.vmap(slope))(data)
        mapped = jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=each, out_specs=each)
        assert gap(jax.jit(mapped)(data), expected) < 1e-7, name
        if name == "FLSQR":
            assert gap(jax.pmap(slope)(data), expected) < 1e-7


def process(port, index, case, *arguments):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    globals()[case](*arguments)
    jax.distributed.shutdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # it compiles faster
    globals()[sys.argv[1]](*sys.argv[2:])
    print("agrees")
