"""Batches and their gradients beside a loop, on whichever device JAX finds.

    python benchmarks/batches.py [job ...]

Set JAX_PLATFORMS=cpu to leave a GPU out. Run nothing else meanwhile.
"""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import cases
import jax
import jax.numpy as jnp
import numpy as np
from common import race, seconds, table

import jflex
from jflex import problems

BATCH, LOOPED = 64, 4  # the loop is timed on its first few items


class Job(NamedTuple):
    name: str
    one: Callable[..., Any]  # x from b; or with parameters, a loss from those and b
    items: np.ndarray
    parameters: Any = None


def vectors() -> tuple[np.ndarray, np.ndarray]:
    """A matrix, and data for shuffles of a sparse x, each with its own noise."""
    (A, b, x), rng = cases.sparse("sensing"), np.random.default_rng(1)
    clean = np.stack([A @ rng.permutation(x) for _ in range(BATCH)])
    return A, (clean + np.std(b - A @ x) * rng.standard_normal(clean.shape)).astype("f4")


def noisy(example: problems.Example) -> np.ndarray:
    clean = example.A(example.x_true)
    return np.stack([problems.add_noise(clean, 0.01, seed=seed)[0] for seed in range(BATCH)])


def sparse() -> Job:
    A, data = vectors()
    return Job("A sparse vector, nothing given", lambda b: jflex.solve(A, b).x, data)


def through_w(gradient: str) -> Job:
    A, data = vectors()
    options = {"method": jflex.FLSQR(hybrid="W"), "gradient": gradient}

    def loss(lam: float, b: jax.Array) -> jax.Array:
        return abs(jflex.solve(A, b, lam=lam, **options).x).sum()

    return Job(f'The {gradient} gradient of "W" in λ, for that vector', loss, data, 0.02)


def hybrid() -> Job:
    E, prior = problems.defocus(64, radius=2), jflex.Lp(1, transform=jflex.Wavelet(levels=3))
    options = {"prior": prior, "lam": jflex.Discrepancy(E.noise_norm), "max_steps": 30}
    name = "The paper's hybrid at 64², 30 steps"
    return Job(name, lambda b: jflex.solve(E.A, b, stop=None, **options).x, noisy(E))


def blur() -> Job:
    E = problems.defocus(128, radius=3)
    name = "A blur at 128², `TV()`, nothing given"
    return Job(name, lambda b: jflex.solve(E.A, b, prior=jflex.TV()).x, noisy(E))


def scan() -> Job:
    E = problems.tomography(64)
    name = "CT at 64², `TV()`, nothing given"
    return Job(name, lambda b: jflex.solve(E.A, b, prior=jflex.TV()).x, noisy(E))


def network() -> Job:
    E = problems.defocus(64, radius=2)

    def loss(prior: jflex.Denoiser, b: jax.Array) -> jax.Array:
        return jnp.mean((jflex.solve(E.A, b, prior=prior, lam=3e-5).x - E.x_true) ** 2)

    name = "The gradient in the network's weights, 6 passes at 64²"
    return Job(name, loss, noisy(E), jflex.Denoiser.pretrained(passes=6))


JOBS: dict[str, Callable[[], Job]] = {
    "sparse": sparse,
    "unrolled": functools.partial(through_w, "unrolled"),
    "implicit": functools.partial(through_w, "implicit"),
    **{job.__name__: job for job in (hybrid, blur, scan, network)},
}


def row(name: str, one: Callable[..., Any], items: np.ndarray, parameters: Any) -> tuple[str, ...]:
    batch, few = jnp.asarray(items), [*map(jnp.asarray, items[:LOOPED])]
    if parameters is None:
        alone, mapped = jax.jit(one), jax.jit(jax.vmap(one))
    else:  # as in training, a batch has one loss
        losses = one, lambda parameters, data: jax.vmap(one, (None, 0))(parameters, data).sum()
        alone, mapped = (functools.partial(jax.jit(jax.grad(f)), parameters) for f in losses)
    together = functools.partial(mapped, batch)
    first = seconds(together)
    own, looped = race(together, lambda: [*map(alone, few)], rounds=3)
    own, looped = own / BATCH, looped / LOOPED
    times = (f"{1e3 * time:.3g} ms" for time in (looped, own))
    return name, *times, f"{looped / own:.2g}", f"{first:.0f} s"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(JOBS):
        sys.exit(f"Unknown jobs {sorted(unknown)}. Choose from {list(JOBS)}.")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    header = "time for each item", "in a loop", f"in a `vmap` of {BATCH}", "times as fast"
    table((*header, "first call"), (row(*JOBS[job]()) for job in sys.argv[1:] or JOBS))
