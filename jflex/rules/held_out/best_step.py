"""Find the stopping step for a method that regularises by stopping early."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import anywhere, divide, eps, like, varying
from jflex.rules.held_out.trials import Trials

_MOST_STEPS = 512  # the trial's bases are cleared in one go
_TOLERANCE = 3e-3  # errors this close count as equal, and the earlier step wins


def best_step(trials: Trials) -> Array:
    """The step at which a solve with λ = 0 should end, or `max_steps` if it never gets worse."""
    limit = min(trials.problem.max_steps, _MOST_STEPS)
    states, x = trials.start(limit)
    first = trials.errors(trials.predict(x))
    table = jnp.full((limit, len(first)), jnp.inf, first.dtype)

    def step(carry: tuple) -> tuple:
        states, old, table, k, running, going = carry
        states, x, ended = trials.step(states, 0, k)
        x = jnp.where(running.reshape(-1, *[1] * (x.ndim - 1)), x, old)
        table = jnp.where(going, table.at[k].set(trials.errors(trials.predict(x))), table)
        running &= ~ended
        # The error of a flexible method falls by fits and starts, so a rise must last.
        waited = 2 * k > 3 * jnp.argmin(table[:, 0]).astype(k.dtype) + 20
        return states, x, table, k + 1, running, going & running.any() & ~waited

    def unfinished(carry: tuple) -> Array:  # shared by a batch, or its bases would be copied
        return (carry[3] < limit) & anywhere(carry[5])

    start = varying((states, x, table, jnp.int32(0), jnp.ones(len(x), bool), jnp.array(True)))
    table = lax.while_loop(unfinished, step, start)[2]
    import os
    if os.environ.get("DBG"):
        import jax; jax.debug.print("@ {}", (100*jnp.log(table/table.min(0))).T[:,1::3])

    steps = like(1 + jnp.argmax(table <= (1 + _TOLERANCE) * table.min(axis=0), axis=0), table)
    scattered, bands = steps[0], jnp.minimum(steps[0], steps[-1])
    best = jnp.round(bands * jnp.maximum(divide(bands, scattered), 0.7))
    # If no step made a difference the data say nothing of the noise, and are taken as they are.
    blind = jnp.all(jnp.isinf(table[:, 0]) | (jnp.abs(table[:, 0] - first[0]) <= 8 * eps(first) * first[0]))
    return jnp.where(blind, trials.problem.max_steps, best).astype(jnp.int32)
