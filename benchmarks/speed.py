"""Race jflex against the libraries that people use for the same jobs.

    python benchmarks/speed.py [section ...]

Run nothing else meanwhile. SCICO_PYTHON, MBIRJAX_PYTHON and SVMBIR_PYTHON name interpreters that
have those packages, and JFLEX_DATA a folder of scans and photographs. A row that lacks one is left
out.
"""

import os

for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.pop(pinned, None)  # the peers get every core and their best BLAS kernel

import contextlib
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import astra
import cases
import jax
import jax.numpy as jnp
import numpy as np
import photograph
import scipy.ndimage
import scipy.sparse.linalg
import threadpoolctl
from common import Standard, data_file, error_of, lucy, race, standard_problems, table
from outside import Outside
from peers import Peers, astra_projector, csr_matrix, sigpy_at_its_best
from skimage.io import imread
from skimage.restoration import richardson_lucy

import jflex
from jflex import problems

Row = tuple[str, str, str, str]
Rows = Iterator[Row]


def solver(problem: Standard, dtype: str, **options: Any) -> Callable[[], jflex.Solution]:
    E = problem.example
    options = {
        "prior": problem.prior,
        "lam": jflex.Discrepancy(E.noise_norm),
        "stop": None,
    } | options
    return functools.partial(jflex.solve, E.A, E.b.astype(dtype), **options)


def row(measure: str, times: list[float], ours: str = "", theirs: str = "") -> Row:
    cells = (
        ", ".join(filter(None, (clock(t), n))) for t, n in zip(times, (ours, theirs), strict=True)
    )
    return measure, *cells, f"{times[1] / times[0]:.2g}"


def clock(time: float) -> str:
    return f"{1e3 * time:.3g} ms" if time < 1 else f"{time:.3g} s"


def against(name: str, measure: str, run: Callable, ours: str, rounds: int, **problem: Any) -> Rows:
    if f"{name.upper()}_PYTHON" not in os.environ:
        print(f"Set {name.upper()}_PYTHON to race {name}.", file=sys.stderr)
        return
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
            f"Periodic TV deblurring, λ given, to error {goal:.4f}: SCICO's ADMM",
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
        measure = f"CT, `TV()`, nothing given: {name}'s {setting}"
        yield from against(
            name, measure, run, ours, 3, sinogram=sinogram, angles=angles, truth=truth
        )


def mri(standard: list[Standard]) -> Rows:
    if not data_file("brain.npz"):
        print("Set JFLEX_DATA to race SigPy.", file=sys.stderr)
        return
    kspace, mask, coils, score = cases.brain()
    ours = functools.partial(
        jflex.solve, jflex.Fourier(mask, coils=coils), kspace, prior=jflex.TV()
    )
    theirs, description = sigpy_at_its_best(kspace, coils, score)
    times, error = race(ours, theirs, rounds=3), f"error {score(ours().x):.3f}"
    yield row("MRI, `TV()`, nothing given: SigPy at its best λ", times, error, description)


def fresh(*arguments: Any) -> tuple[str, list[float]]:
    """What `photograph.py` scored and used, and its times."""
    command = [sys.executable, Path(__file__).with_name("photograph.py"), *map(str, arguments)]
    peak, psnr, *times = map(float, subprocess.check_output(command).split())
    return f"{psnr:.1f} dB, {peak:.1f} GB", times


def warm(standard: list[Standard]) -> Rows:
    pictures = [("256²", photograph.defocused(256, 256, 1)[0], photograph.PSF, 21)]
    if roof := data_file("handheld/roof.png"):
        psf = np.atleast_3d(imread(roof.with_name("roof.psf.png")))[..., 0].astype("f4")
        pictures.append(
            ("800² in colour, PSF of 41²", imread(roof).astype("f4") / 255, psf / psf.sum(), 3)
        )
    for name, image, psf, rounds in pictures:
        runs = (functools.partial(way, image, psf) for way in (jflex.deblur, lucy))
        with jax.enable_x64(False):
            yield row(f"`deblur`, {name}: Richardson-Lucy", race(*runs, rounds=rounds))


def stack(standard: list[Standard]) -> Rows:
    if not data_file("nucleus.tif"):
        print("Set JFLEX_DATA to time a microscope's stack.", file=sys.stderr)
        return
    image, psf, voxel = cases.nucleus()
    counts = {"noise": jflex.Poisson(), "prior": jflex.TV(spacing=voxel)}
    ours = (functools.partial(jflex.deblur, image, psf, **options) for options in ({}, counts))
    with jax.enable_x64(False):
        theirs = functools.partial(richardson_lucy, image.astype("f4"), psf, 30, clip=False)
        *times, other = race(*ours, theirs, rounds=1)
    for name, time in zip(("", ", `Poisson` and `TV`"), times, strict=True):
        yield row(f"`deblur`, a stack of 40 × 201 × 101{name}: Richardson-Lucy", [time, other])


def photographs(standard: list[Standard]) -> Rows:
    for size, shape in (3, (1500, 2000, 3)), (12, (3000, 4000, 3)):
        (ours, (time,)), (theirs, (other,)) = (fresh(way, *shape, 1) for way in ("default", "lucy"))
        measure = f"`deblur`, {size} megapixels, compilation included: Richardson-Lucy"
        yield row(measure, [time, other], ours, theirs)


def sparse(standard: list[Standard]) -> Rows:
    E = standard[2].example
    matrix, b = csr_matrix(E.A, "f4"), np.asarray(E.b, "f4").ravel()
    options = {"prior": jflex.Lp(2), "lam": 0, "max_steps": 30, "stop": None}
    times = race(
        functools.partial(jflex.solve, jflex.as_operator(matrix), b, **options),
        lambda: scipy.sparse.linalg.lsqr(matrix, b, atol=0, btol=0, conlim=0, iter_lim=30),
    )
    yield row("30 steps of LSQR on CT's CSR matrix: SciPy", times)


def numpy(standard: list[Standard]) -> Rows:
    for problem in standard:
        rows = []
        for dtype in ("float32", "float64"):
            ours = solver(problem, dtype, method=jflex.FLSQR(hybrid="I"))
            peers = Peers(problem, dtype)
            errors = error_of(ours().x, problem.example.x_true), peers.error(peers.flsqr_i())
            assert np.isclose(*errors, rtol=0.02), errors
            rows.append(row("", race(ours, peers.flsqr_i, rounds=3))[1:])
        measure = f"100 steps of FLSQR-I, {problem.name}, float32 / float64: NumPy"
        yield measure, *map(" / ".join, zip(*rows, strict=True))


def projector(standard: list[Standard]) -> Rows:
    """ASTRA uses one core, so here jflex is held to one too."""
    E, fan = standard[2].example, {"source_distance": 800.0, "detector_distance": 280.0}
    cores, threads = os.sched_getaffinity(0), list(map(int, os.listdir("/proc/self/task")))
    for thread in threads:
        os.sched_setaffinity(thread, {min(cores)})
    both, x = jax.jit(lambda A, x: A.adjoint(A(x))), np.asarray(E.x_true, "f4")
    for A in E.A, jflex.FanBeam(E.A.in_shape, 2 * E.A.angles, spacing=1.35, **fan):
        tomo = astra.OpTomo(astra_projector(A))
        times = race(functools.partial(both, A, x), lambda t=tomo: t.BP(t.FP(x)), rounds=15)
        yield row(f"`{type(A).__name__}` and its adjoint, one core each: ASTRA", times)
    for thread in threads:
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread, cores)


def batch(standard: list[Standard]) -> Rows:
    E = problems.defocus(64, radius=2)
    items = [problems.add_noise(E.A(E.x_true), 0.01, seed=i)[0].astype("f4") for i in range(64)]
    options = {"prior": standard[1].prior, "lam": jflex.Discrepancy(E.noise_norm), "stop": None}
    one = jax.jit(lambda b: jflex.solve(E.A, b, max_steps=30, **options).x)
    together = functools.partial(jax.jit(jax.vmap(one)), jnp.stack(items))
    times = race(together, lambda: [one(b) for b in items])
    yield row("`vmap` over 64 problems of 64², 30 steps: a loop", times)


def gradient(standard: list[Standard]) -> Rows:
    run = solver(standard[1], "float32")

    def loss(A: jflex.Blur, b: jax.Array) -> jax.Array:
        return jnp.sum(jflex.solve(A, b, **run.keywords).x ** 2)

    runs = (
        functools.partial(jax.jit(f), *run.args) for f in (loss, jax.value_and_grad(loss, (0, 1)))
    )
    yield row("100 steps of FLSQR: with the gradient in b and the PSF", race(*runs))


SECTIONS = {
    f.__name__: f
    for f in (
        warm,
        photographs,  # early, since a new process inherits the peak memory of this one
        stack,
        admm,
        ct,
        mri,
        sparse,
        numpy,
        projector,
        batch,
        gradient,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(SECTIONS)}.")
    jax.config.update("jax_enable_x64", True)
    pools = (pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")
    blas = {(pool.get("architecture"), pool["num_threads"]) for pool in pools}
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, BLAS {blas}")
    standard = standard_problems()
    rows = (line for name in sys.argv[1:] or SECTIONS for line in SECTIONS[name](standard))
    table(("jflex's job: the other side", "jflex", "the other side", "times as fast"), rows)
