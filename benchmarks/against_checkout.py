"""Times beside those of another checkout of jflex, to see what a change has cost.

    git worktree add ../other COMMIT
    PYTHONPATH=tests python benchmarks/against_checkout.py ../other [JOB ...]

A machine's speed drifts, so the two sides take turns call by call, each in its own process. A
figure is the median over those turns, in several fresh pairs of processes.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import PIPE
from typing import Any

import cases
import jax
import numpy as np
import photograph
from common import clock, seconds, table
from sparse_set import default, right_hand_sides

import jflex
from jflex import problems

ROOT = Path(__file__).parents[1]
Run = Callable[[], Any]


def solver(example: problems.Example, **options: Any) -> Run:
    return partial(jflex.solve, example.A, example.b, **options)


def sparse(name: str) -> Run:
    draws = [cases.sparse(name, seed=seed) for seed in range(20)]
    return lambda: [default(A, b) for A, b, _ in draws]


def hybrids() -> Run:
    E, prior = problems.defocus(64, radius=2), jflex.Lp(1.0, transform=jflex.Wavelet())
    one = partial(jflex.solve, E.A, prior=prior, method=jflex.FLSQR())
    return partial(jax.jit(jax.vmap(one)), np.stack([E.b, E.b.T]))


def traces() -> Run:
    section, wavelet = cases.seismic()
    blur = jflex.Blur(wavelet, section.shape[1:], boundary="zero")
    return partial(jax.jit(jax.vmap(partial(default, blur))), section[:16])


def brain() -> Run:
    kspace, mask, coils, _ = cases.brain()
    return partial(jflex.solve, jflex.Fourier(mask, coils=coils), kspace, prior=jflex.TV())


def deblurring(*shape: int) -> Run:
    return partial(jflex.deblur, photograph.defocused(*shape)[0], photograph.PSF)


JOBS: dict[str, Callable[[], Run]] = {
    **{name: partial(sparse, name) for name in cases.SPARSE},
    "batch": lambda: partial(jax.jit(jax.vmap(default, (None, 0))), *right_hand_sides("sensing")),
    "traces": traces,
    "flsqr": lambda: solver(
        problems.defocus(48, radius=2), method=jflex.FLSQR(), lam=1e-2, max_steps=15, stop=None
    ),
    "hybrids": hybrids,
    "spacecraft": lambda: solver(problems.atmospheric_blur()),
    "blur": lambda: solver(problems.photograph(), prior=jflex.TV()),
    "ct": lambda: solver(problems.tomography(), prior=jflex.TV()),
    "mri": brain,
    "deblur": partial(deblurring, 256, 256, 1),
    "12mp": partial(deblurring, 3000, 4000, 3),
}


def serve(name: str) -> None:
    """Answer each line of input with some seconds: first none, and then those of the job."""
    run = JOBS[name]()
    for count, _ in enumerate(sys.stdin):
        print(seconds(run) if count else 0, flush=True)


def server(name: str, checkout: Path) -> subprocess.Popen:
    folders = checkout, ROOT / "benchmarks", ROOT / "tests"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    # With -P, the jflex in the working folder does not come first.
    command = sys.executable, "-P", "-c", f"from against_checkout import serve; serve({name!r})"
    return subprocess.Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True)


def ask(process: Any) -> float:
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def turns(name: str, other: Path) -> list[tuple[float, float]]:
    """Our seconds and the other's, for the first call and for those that fill six seconds more."""
    with server(name, ROOT) as ours, server(name, other) as theirs:
        ask(ours), ask(theirs)  # once both are ready, neither slows the other
        times = [(ask(ours), ask(theirs))]
        while np.sum(times[1:]) < 6:
            times.append((ask(ours), ask(theirs)))
    return times


def row(name: str, other: Path, rounds: int) -> tuple[str, ...]:
    def cell(times: list[tuple[float, float]]) -> str:
        ours, theirs = np.transpose(times)
        return f"{clock(np.median(ours))}, {np.median(ours / theirs):.2f}"

    each = [turns(name, other) for _ in range(rounds)]
    return name, cell([t[0] for t in each]), cell([pair for t in each for pair in t[1:]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the other checkout's folder")
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--rounds", type=int, default=3)
    asked = parser.parse_args()
    if not (asked.other / "jflex").is_dir():
        parser.error(f"{asked.other} holds no jflex. Name the folder of another checkout")
    if unknown := set(asked.jobs) - set(JOBS):
        parser.error(f"there is no {', '.join(sorted(unknown))}. Choose from {', '.join(JOBS)}")
    rows = (row(name, asked.other.resolve(), asked.rounds) for name in asked.jobs or JOBS)
    table(("time, and that over the other's", "first call", "warm"), rows)
