"""Races against the libraries that people use for the same jobs.

SCICO_PYTHON, MBIRJAX_PYTHON and SVMBIR_PYTHON name interpreters that have those packages.
"""

import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import astra
import cases
import jax
import numpy as np
import photograph
import scipy.ndimage
import scipy.sparse.linalg
from common import Standard, clock, error_of, lucy, race, standard_problems, table
from helpers import data_file
from outside import Outside
from peers import Peers, astra_projector, csr_matrix, sigpy_at_its_best
from skimage.io import imread
from skimage.restoration import richardson_lucy

import jflex
from jflex import problems

Row = tuple[str, str, str, str]
Rows = Iterator[Row]


def row(measure: str, times: list[float], ours: str = "", theirs: str = "") -> Row:
    cells = (
        ", ".join(filter(None, (clock(t), n))) for t, n in zip(times, (ours, theirs), strict=True)
    )
    return measure, *cells, f"{times[0] / times[1]:.2g}"


def against(name: str, measure: str, run: Callable, ours: str, rounds: int, **problem: Any) -> Rows:
    with contextlib.closing(Outside(name, **problem)) as rival:
        yield row(measure, race(run, rival, rounds=rounds), ours, rival.description)


def admm(standard: list[Standard]) -> Rows:
    truth, psf = np.asarray(standard[1].example.x_true, "f4"), problems.disk_psf(4).astype("f4")
    b = np.asarray(problems.add_noise(scipy.ndimage.convolve(truth, psf, mode="wrap"), 0.01)[0])
    A, lam = jflex.Blur(psf, b.shape, boundary="periodic"), 6e-4
    solve = functools.partial(jflex.solve, A, b, prior=jflex.TV(), lam=lam, stop=None)
    errors = np.asarray(solve(x_true=truth).history.error)
    for goal in (0.060, 0.0547):
        steps = int(np.flatnonzero(errors <= goal)[0]) + 1
        yield from against(
            "scico",
            "SCICO: TV deblurring, λ given",
            functools.partial(solve, max_steps=steps),
            f"{steps} steps, error {errors[steps - 1]:.4f}",
            15,
            **{"b": b, "psf": psf, "truth": truth, "lam": lam, "goal": goal},
        )


def ct(standard: list[Standard]) -> Rows:
    angles, fine = np.arange(90) * np.pi / 90, np.asarray(problems.shepp_logan(768), "f4")
    rays = jflex.ParallelBeam(fine.shape, angles, detectors=768)(fine).reshape(90, 256, 3)
    sinogram = np.asarray(problems.add_noise(rays.mean(2) / 3, 0.01)[0])
    truth = fine.reshape(256, 3, 256, 3).mean((1, 3))
    A = jflex.ParallelBeam(truth.shape, angles, detectors=256)
    run = functools.partial(jflex.solve, A, sinogram, prior=jflex.TV())
    ours = f"error {error_of(run().x, truth):.3f}"
    for name, setting in ("mbirjax", "default"), ("svmbir", "best setting"):
        measure = f"{name}'s {setting}: CT"
        yield from against(
            name, measure, run, ours, 3, sinogram=sinogram, angles=angles, truth=truth
        )


def mri(standard: list[Standard]) -> Rows:
    kspace, mask, coils, score = cases.brain()
    ours = functools.partial(
        jflex.solve, jflex.Fourier(mask, coils=coils), kspace, prior=jflex.TV()
    )
    theirs, description = sigpy_at_its_best(kspace, coils, score)
    times, error = race(ours, theirs, rounds=3), f"error {score(ours().x):.3f}"
    yield row("SigPy at its best λ: MRI", times, error, description)


def fresh(*arguments: Any) -> tuple[str, list[float]]:
    """What `photograph.py` scored and used, and its times."""
    command = [sys.executable, Path(__file__).with_name("photograph.py"), *map(str, arguments)]
    peak, psnr, *times = map(float, subprocess.check_output(command).split())
    return f"{psnr:.1f} dB, {peak:.1f} GB", times


def against_lucy() -> Rows:
    large = 3000, 4000, 3, 1  # first, since a new process inherits the peak memory of this one
    theirs, (other,) = fresh("lucy", *large)
    for way, name in ("default", "12 megapixels, first call"), ("blind", "… with no PSF"):
        ours, (time,) = fresh(way, *large)
        yield row(name, [time, other], ours, theirs)

    roof = data_file("handheld/roof.png")
    shake = np.atleast_3d(imread(roof.with_name("roof.psf.png")))[..., 0].astype("f4")
    for name, image, psf, rounds in (
        ("256²", photograph.defocused(256, 256, 1)[0], photograph.PSF, 21),
        ("800², PSF of 41²", imread(roof).astype("f4") / 255, shake / shake.sum(), 3),
    ):
        runs = (functools.partial(way, image, psf) for way in (jflex.deblur, lucy))
        yield row(name, race(*runs, rounds=rounds))

    image, psf, _ = cases.nucleus()
    theirs = functools.partial(richardson_lucy, image.astype("f4"), psf, 30, clip=False)
    ours = functools.partial(jflex.deblur, image, psf)
    yield row("A stack of 40 × 201 × 101", race(ours, theirs, rounds=1))


def sparse(standard: list[Standard]) -> Rows:
    E = standard[2].example
    matrix, b = csr_matrix(E.A, "f4"), np.asarray(E.b, "f4").ravel()
    options = {"prior": jflex.Lp(2), "lam": 0, "max_steps": 30, "stop": None}
    times = race(
        functools.partial(jflex.solve, jflex.as_operator(matrix), b, **options),
        lambda: scipy.sparse.linalg.lsqr(matrix, b, atol=0, btol=0, conlim=0, iter_lim=30),
    )
    yield row("SciPy: 30 steps of LSQR, sparse matrix", times)


def numpy(standard: list[Standard]) -> Rows:
    for problem in standard[1:]:
        E, peers = problem.example, Peers(problem, "float32")
        options = {"prior": problem.prior, "lam": jflex.Discrepancy(E.noise_norm), "stop": None}
        ours = functools.partial(jflex.solve, E.A, E.b, method=jflex.FLSQR(hybrid="I"), **options)
        errors = error_of(ours().x, E.x_true), peers.error(peers.flsqr_i())
        assert np.isclose(*errors, rtol=0.02), errors
        measure = f"NumPy: 100 steps of FLSQR-I, {problem.name}"
        yield row(measure, race(ours, peers.flsqr_i, rounds=3))


def projector(standard: list[Standard]) -> Rows:
    """ASTRA uses one core, so here jflex is held to one too."""
    E, fan = standard[2].example, {"source_distance": 800.0, "detector_distance": 280.0}
    cores, threads = os.sched_getaffinity(0), list(map(int, os.listdir("/proc/self/task")))
    for thread in threads:
        os.sched_setaffinity(thread, {min(cores)})
    both, x = jax.jit(lambda A, x: A.adjoint(A(x))), np.array(E.x_true, "f4")
    for A in E.A, jflex.FanBeam(E.A.in_shape, 2 * E.A.angles, spacing=1.35, **fan):
        tomo = astra.OpTomo(astra_projector(A))
        times = race(functools.partial(both, A, x), lambda t=tomo: t.BP(t.FP(x)), rounds=15)
        yield row(f"ASTRA: `{type(A).__name__}` and its adjoint", times)
    for thread in threads:
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread, cores)


def pictures() -> str:
    return table(("", "`deblur`", "Richardson-Lucy", "time over theirs"), against_lucy())


def rivals() -> str:
    standard, races = standard_problems(), (admm, ct, mri, sparse, numpy, projector)
    rows = (line for each in races for line in each(standard))
    return table(("rival and job", "jflex", "the rival", "time over theirs"), rows)
