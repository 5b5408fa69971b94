"""The first call and a warm one, beside those of another checkout of jflex.

    git worktree add ../other 6363f94 && python benchmarks/compiling.py ../other

Each figure is the least of several fresh processes, in which the two sides take turns.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jflex

ROUNDS = 7


def jobs() -> dict[str, tuple[Callable[[Any], Any], Any]]:
    large, small = (jflex.problems.defocus(side, radius=2) for side in (64, 48))
    matrix = np.random.default_rng(0).standard_normal((100, 400)).astype("f4")
    wavelets, method = jflex.Lp(1.0, transform=jflex.Wavelet()), jflex.FLSQR()

    def given(b: Any) -> Any:
        return jflex.solve(small.A, b, method=method, lam=1e-2, max_steps=15, stop=None).x

    def chosen(b: Any) -> Any:
        return jflex.solve(large.A, b, prior=wavelets, method=method)

    batch = jnp.stack([small.b] * 16)
    return {
        "48², 15 steps, λ given": (given, small.b),
        "A matrix of 100 × 400, λ given": (
            lambda b: jflex.solve(matrix, b, method=method, lam=1e-2),
            matrix[:, :10].sum(axis=1),
        ),
        "16 of 48² under `jit` and `vmap`": (jax.jit(jax.vmap(given)), batch),
        "Their gradient": (jax.jit(jax.grad(lambda b: jax.vmap(given)(b).var())), batch),
        "The README's batch": (jax.jit(jax.vmap(chosen)), jnp.stack([large.b, large.b.T])),
    }


def timed(name: str) -> tuple[float, float]:
    run, argument = jax.block_until_ready(jobs()[name])
    times = []
    for _ in range(12):
        start = time.perf_counter()
        jax.block_until_ready(run(argument))
        times.append(time.perf_counter() - start)
    return times[0], min(times)


def fresh(name: str, checkout: Path) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, "--job", name]
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(timed(sys.argv[2])))
        sys.exit()
    if len(sys.argv) != 2 or not Path(sys.argv[1], "jflex").is_dir():
        sys.exit("Name the folder of another checkout of jflex.")
    checkouts = Path(__file__).parents[1], Path(sys.argv[1])
    print("| `FLSQR` | first call | ratio | warm | ratio |\n|---|---|---|---|---|")
    for job in jobs():
        own, other = np.min([[fresh(job, c) for c in checkouts] for _ in range(ROUNDS)], axis=0)
        first, warm = own / other
        print(f"| {job} | {own[0]:.1f} s | {first:.2f} | {1e3 * own[1]:.1f} ms | {warm:.2f} |")
