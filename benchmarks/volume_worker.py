"""One solve of a volume for `volumes.py`, alone or as one of two processes. It needs Linux.

python volume_worker.py folder beam size views [port index]

It saves its part of x, and prints its seconds, and the GB that running the solve added to the
compiled process.
"""

import ctypes
import os
import re
import sys
from pathlib import Path
from typing import Any

import cases
import jax
import numpy as np
from common import seconds
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jflex


def cone_geometry(size: int, views: int) -> dict[str, Any]:
    angles = np.arange(views) * 2 * np.pi / views
    lengths = {"source_distance": 5 * size, "detector_distance": 5 * size, "spacing": 2}
    return {"shape": (size,) * 3, "angles": angles, "detectors": (size, size), **lengths}


def scan(beam: str, size: int, views: int) -> jflex.Operator:
    if beam == "cone":
        return jflex.ConeBeam(**cone_geometry(size, views))
    return jflex.ParallelBeam((size,) * 3, np.arange(views) * np.pi / views, detectors=size)


def data(beam: str, size: int, views: int) -> np.ndarray:
    """Line integrals in closed form, with 2% noise."""
    geometry = cone_geometry(size, views)
    if beam == "parallel":
        geometry |= {"angles": geometry["angles"] / 2, "source_distance": 1e6, "spacing": 1}
        geometry |= {"detector_distance": 0}
    b = cases.ellipsoid_views(geometry).astype("f4")
    b += 0.02 * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).standard_normal(b.shape, "f4")
    return b if beam == "cone" else b.swapaxes(0, 1)


def compiled(A: jflex.Operator, devices: Any) -> tuple[Any, NamedSharding]:
    sharding = NamedSharding(Mesh(devices, ("slabs",)), PartitionSpec("slabs"))
    solve = jax.jit(lambda b: jflex.solve(A, b, prior=jflex.TV(), bounds=(0, None)).x)
    b = jax.ShapeDtypeStruct(A.out_shape, "f4", sharding=sharding)
    return solve.lower(b).compile(), sharding


def gigabytes(name: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{name}:\s*(\d+)", status)[0]) * 1024 / 1e9


def main(folder: str, beam: str, size: int, views: int, *process: int) -> None:
    if process:
        os.environ["GLOO_SOCKET_IFNAME"], address = "lo", f"127.0.0.1:{process[0]}"
        options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, process[1], **options)
    solve, sharding = compiled(scan(beam, size, views), jax.devices())
    b = jax.make_array_from_callback(
        solve.in_avals[0][0].shape, sharding, lambda part: data(beam, size, views)[part]
    )

    ctypes.CDLL(None).malloc_trim(0)  # or the solve would reuse, unseen, what the compiler freed
    before, found = gigabytes("VmRSS"), []
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak
    time = seconds(lambda: found.append(solve(b)) or found)
    print(time, gigabytes("VmHWM") - before)
    np.save(Path(folder) / f"{jax.process_index()}.npy", found[0].addressable_data(0))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
