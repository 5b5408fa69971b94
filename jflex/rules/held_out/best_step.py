"""Find the stopping step for a method that regularises by stopping early."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex._numerics import anywhere, divide, eps, like, varying
from jflex.rules.held_out.trials import Trials

_MOST_STEPS = 512  # the trial's bases are cleared in one go


class _Run(NamedTuple):
    states: PyTree
    x: Array
    errors: Array  # for each step and each kind of held-out data
    levels: Array  # for each step
    k: Array
    unended: Array  # for each fold
    going: Array


def best_stop(trials: Trials) -> tuple[Array, Array]:
    """The last step that a solve with λ = 0 should take, and the least ‖Ax − b‖ / ‖b‖ that it
    should reach. They are `max_steps` and zero if the trial never gets worse."""
    limit = min(trials.problem.max_steps, _MOST_STEPS)

    def step(run: _Run) -> _Run:
        states, x, ended = trials.step(run.states, 0, run.k)
        x = jnp.where(run.unended.reshape(-1, *[1] * (x.ndim - 1)), x, run.x)
        predictions = trials.predict(x)
        held, shown = trials.errors(predictions), trials.errors(predictions, shown=True)
        # The noise lies between the errors on the data shown and on the rest. It is nearer the
        # first, since the second also holds what no neighbour could have told.
        level = 0.95 * trials.relative_residual(predictions) * jnp.cbrt(divide(held, shown)[0])
        errors = jnp.where(run.going, run.errors.at[run.k].set(held), run.errors)
        # The error of a flexible method falls by fits and starts, so a rise must last.
        waited = 2 * run.k > 3 * like(jnp.argmin(errors[:, 0]), run.k) + 20
        unended = run.unended & ~ended
        going = run.going & unended.any() & ~waited
        return _Run(states, x, errors, run.levels.at[run.k].set(level), run.k + 1, unended, going)

    def unfinished(run: _Run) -> Array:  # shared by a batch, or its bases would be copied
        return (run.k < limit) & anywhere(run.going)

    states, x = trials.start(limit)
    first = trials.errors(trials.predict(x))
    tables = jnp.full((limit, len(first)), jnp.inf, first.dtype), jnp.zeros(limit, first.dtype)
    start = _Run(states, x, *tables, jnp.int32(0), jnp.ones(len(x), bool), jnp.array(True))
    end = lax.while_loop(unfinished, step, varying(start))

    best = jnp.argmin(end.errors, axis=0).astype(jnp.int32)
    # If no step made a difference the data say nothing of the noise, and are taken as they are.
    moved = jnp.isfinite(end.errors[:, 0]) & (
        jnp.abs(end.errors[:, 0] - first[0]) > 8 * eps(first) * first[0]
    )
    open_ended = ~moved.any() | (best.min() == limit - 1)
    # Rounded, so that a small change of b leaves it alone, and a derivative may take it as fixed.
    level = 2 ** (jnp.round(64 * jnp.log2(end.levels[best[0]])) / 64)
    return jnp.where(open_ended, trials.problem.max_steps, best.min() + 1), jnp.where(
        open_ended, 0, level
    )
