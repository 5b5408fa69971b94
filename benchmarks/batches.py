"""Batches and their gradients beside a loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import clock, race, table
from sparse_set import right_hand_sides

import jflex
from jflex import problems

BATCH, LOOPED = 64, 4  # the loop is timed on its first few items


class Job(NamedTuple):
    name: str
    one: Callable[..., Any]  # x from b; or with parameters, a loss from those and b
    items: np.ndarray
    parameters: Any = None


def noisy(example: problems.Example) -> np.ndarray:
    clean = example.A(example.x_true)
    return np.stack([problems.add_noise(clean, 0.01, seed=seed)[0] for seed in range(BATCH)])


def sparse() -> Job:
    A, data = right_hand_sides("sensing")
    return Job("A sparse vector, nothing given", lambda b: jflex.solve(A, b).x, data)


def through_w(gradient: str) -> Job:
    A, data = right_hand_sides("sensing")
    options = {"method": jflex.FLSQR(hybrid="W"), "gradient": gradient}

    def loss(lam: float, b: jax.Array) -> jax.Array:
        return abs(jflex.solve(A, b, lam=lam, **options).x).sum()

    return Job(f'Its {gradient} gradient in λ, through "W"', loss, data, 0.02)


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


def row(name: str, one: Callable[..., Any], items: np.ndarray, parameters: Any) -> tuple[str, ...]:
    batch, few = jnp.asarray(items), [*map(jnp.asarray, items[:LOOPED])]
    if parameters is None:
        alone, mapped = jax.jit(one), jax.jit(jax.vmap(one))
    else:  # as in training, a batch has one loss
        losses = one, lambda parameters, data: jax.vmap(one, (None, 0))(parameters, data).sum()
        alone, mapped = (functools.partial(jax.jit(jax.grad(f)), parameters) for f in losses)
    own, looped = race(lambda: mapped(batch), lambda: [*map(alone, few)], rounds=3)
    own, looped = own / BATCH, looped / LOOPED
    return name, clock(looped), clock(own), f"{looped / own:.2g}"


def _timed() -> str:
    gradients = map(through_w, ("unrolled", "implicit"))
    jobs = sparse(), *gradients, hybrid(), blur(), scan(), network()
    header = "time for each item", "in a loop", f"in a `vmap` of {BATCH}", "times as fast"
    return table(header, (row(*job) for job in jobs))


def on_a_cpu() -> str:
    jax.config.update("jax_platforms", "cpu")
    return _timed()


def on_a_gpu() -> str:
    if jax.default_backend() != "gpu":
        raise SystemExit("JAX finds no GPU.")
    return _timed()
