"""Cone beams, large volumes, and solves that are split over devices or processes."""

import contextlib
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cases
import jax
import numpy as np
from common import clock, error_of, race, seconds, table
from helpers import data_file
from outside import Outside
from volume_worker import compiled, scan

import jflex

Rows = Iterator[tuple[Any, ...]]


def solved(A: jflex.Operator, b: np.ndarray, **options: Any) -> jflex.Solution:
    return jflex.solve(A, b, prior=jflex.TV(), bounds=(0, None), **options)


def accuracy() -> str:
    def row(name: str, soft: bool) -> tuple[str, ...]:
        x = cases.ellipsoid_volume((128,) * 3, soft=soft).astype("f4")
        errors = (
            error_of(jflex.ConeBeam(**scan)(x), cases.ellipsoid_views(scan, soft=soft))
            for scan in cases.cone_scans(128).values()
        )
        return name, *(f"{error:.2%}" for error in errors)

    return table(("ellipsoids", *cases.cone_scans(128)), map(row, ("solid", "soft"), (False, True)))


def walnut() -> str:
    """The solves come first, so that both sides compile within their time."""
    b, geometry, score = cases.walnut()
    A, errors = jflex.ConeBeam(**geometry), []
    truth = np.load(data_file("walnut.npz"))["reference"].astype("f4")
    lengths = [geometry[name] for name in ("source_distance", "detector_distance", "spacing")]
    problem = {"views": b, "angles": geometry["angles"], "lengths": lengths, "truth": truth}

    with contextlib.closing(Outside("mbirjax_cone", **problem, solves=True)) as rival:
        ways = lambda: f"{score(solved(A, b).x):.3f}", rival
        first = [seconds(lambda way=way: errors.append(way())) for way in ways]
    with contextlib.closing(Outside("mbirjax_cone", **problem, solves=False)) as rival:
        products = race(lambda: A.adjoint(A(truth)), rival, rounds=3)
    rows = (
        ("Error", *errors),
        ("The solve, compilation included", *map(clock, first)),
        ("A projection and its adjoint", *map(clock, products)),
    )
    return table(("", "jflex", "mbirjax"), rows)


def scans() -> Iterator[tuple[str, Any, np.ndarray, Any]]:
    b, geometry, score = cases.walnut()
    yield "The walnut", jflex.ConeBeam(**geometry), b, score
    half = geometry | {"angles": geometry["angles"][::2]}
    yield "Half its views", jflex.ConeBeam(**half), b[::2], score
    truth = cases.ellipsoid_volume((48,) * 3)
    for name, noise in ("wide", 0.01), ("helix", 0.05), ("fine", 0.02), ("coarse", 0.02):
        geometry = cases.cone_scans(48)[name]
        b = jflex.problems.add_noise(cases.ellipsoid_views(geometry).astype("f4"), noise)[0]
        label = f"Ellipsoids: {name}, {noise:.0%} noise"
        yield label, jflex.ConeBeam(**geometry), b, lambda x: error_of(x, truth)


def lam() -> str:
    """`lam=None` against multiples of what it chose."""
    factors = (0.5, 2, 4)

    def rows() -> Rows:
        for name, A, b, score in scans():
            found = solved(A, b)
            others = (solved(A, b, lam=f * found.lam, x0=found.x, max_steps=40) for f in factors)
            errors = (f"{score(s.x):.3f}" for s in (found, *others))
            yield name, *errors

    return table(("scan", "`lam=None`", *(f"× {f}" for f in factors)), rows())


def started(folder: str, beam: str, size: int, views: int, *process: int) -> Any:
    worker = Path(__file__).with_name("volume_worker.py")
    command = [sys.executable, worker, folder, beam, *map(str, (size, views, *process))]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def reported(worker: Any) -> list[float]:
    """Its seconds, and the GB that the solve added."""
    return [*map(float, worker.communicate()[0].splitlines()[-1].split())]


def growth() -> str:
    """A projection and its adjoint, which take most of a step, at sizes that take turns."""
    sizes = (128, 45), (128, 180), (256, 180)

    def products(size: int, views: int) -> Any:
        A, x = scan("cone", size, views), jax.numpy.ones((size,) * 3)
        return lambda: A.adjoint(A(x))

    times = race(*(products(*size) for size in sizes), rounds=3)
    rows = (
        (f"{size}³", views, f"{time:.2f} s", f"{time / size**3 / views * 1e9:.1f} ns")
        for (size, views), time in zip(sizes, times, strict=True)
    )
    return table(("volume", "views", "both products", "for each voxel and view"), rows)


def split() -> str:
    def row(beam: str) -> tuple[str, ...]:
        with socket.socket() as listener:
            listener.bind(("127.0.0.1", 0))
            port = listener.getsockname()[1]
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
            alone = reported(started(one, beam, 128, 32))
            parts = [*map(reported, [started(two, beam, 128, 32, port, i) for i in range(2)])]
            x, joined = (
                np.concatenate([*map(np.load, sorted(Path(f).glob("*.npy")))]) for f in (one, two)
            )
        part = np.max(parts, axis=0)
        times = f"{alone[0]:.0f} s, {part[0]:.0f} s"
        return beam, f"{part[1] / alone[1]:.0%}", times, f"{error_of(joined, x):.0e}"

    header = "beam", "memory of each, over one alone", "time of one, and of two", "difference"
    return table(header, map(row, ("parallel", "cone")))


def devices() -> str:
    """By the compiled program's own account."""
    jax.config.update("jax_num_cpu_devices", 8)

    def held(A: jflex.Operator, count: int) -> int:
        account = compiled(A, jax.devices()[:count])[0].memory_analysis()
        parts = "temp", "argument", "output"
        return sum(getattr(account, f"{part}_size_in_bytes") for part in parts)

    def row(beam: str) -> tuple[str, ...]:
        one, eight = (held(scan(beam, 128, 32), count) for count in (1, 8))
        return beam, f"{one / 4 / 128**3:.0f}", f"{eight / one:.0%}"

    header = "beam", "copies of x on one device", "each of eight"
    return table(header, map(row, ("parallel", "cone")))
