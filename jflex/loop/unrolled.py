"""Reverse mode through every step, in memory linear in the steps.

The forward pass saves each step's state, less the append-only buffers. The reverse pass
replays the steps from last to first on the final buffers; `krylov.basis` says how those behave.
Both passes stop where the solve did. Without a gradient none of this is traced.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jflex._numerics import batch_max, held_constant, varying
from jflex.loop.steps import (
    Judge,
    Run,
    Stage,
    advance,
    grow,
    is_buffer,
    iterate,
    keep_if_stopped,
    unfinished,
)

Inputs = tuple[Sequence[Stage], PyTree, Run]


def iterate_unrolled(
    stages: Sequence[Stage], judge: Judge, state: PyTree, run: Run, keep_state: bool
) -> tuple[PyTree, Run]:
    """`iterate`, with a reverse pass. The steps and the judge must be free of closures."""
    return _iterate((stages, state, run), held_constant(judge), keep_state)


@eqx.filter_custom_vjp
def _iterate(inputs: Inputs, judge: Judge, keep_state: bool) -> tuple[PyTree, Run]:
    stages, state, run = inputs
    return iterate(stages, judge, state, run, keep_state)


def _split(state: PyTree) -> tuple[PyTree, PyTree]:
    """The buffers, and the rest."""
    return eqx.partition(state, is_buffer, is_leaf=is_buffer)


@_iterate.def_fwd
def _forward(perturbed: Any, inputs: Inputs, judge: Judge, keep_state: bool) -> tuple[Any, Any]:
    (*_, stage), state, run = inputs
    state = grow(state, stage.state)
    tape = jax.tree.map(lambda a: jnp.zeros((stage.capacity, *a.shape), a.dtype), _split(state)[1])

    def body(carry: tuple) -> tuple:
        tape, state, run = carry
        tape = jax.tree.map(lambda saved, now: saved.at[run.k].set(now), tape, _split(state)[1])
        return tape, *advance(stage.step, judge, state, run)

    tape, state, run = lax.while_loop(
        lambda carry: unfinished(carry[2], stage.capacity), body, varying((tape, state, run))
    )
    return (state if keep_state else None, run), (tape, state, run)


@_iterate.def_bwd
def _reverse(saved: Any, cotangents: Any, perturbed: Any, inputs: Inputs, *_: Any) -> Any:
    (*earlier, stage), first_state, _ = inputs
    tape, last_state, run = saved
    buffers = _split(last_state)[0]
    parameters, constants = eqx.partition(stage.step, perturbed[0][-1].step)
    d_x, d_records = _or_zeros((run.x, run.records), (cotangents[1].x, cotangents[1].records))

    def body(carry: tuple) -> tuple:
        count, d_parameters, d_state = carry
        k = count - 1
        state = eqx.combine(buffers, jax.tree.map(lambda a: a[k], tape), is_leaf=is_buffer)
        floats, integers = eqx.partition(state, eqx.is_inexact_array)

        def replay(parameters: PyTree, floats: PyTree) -> tuple:
            state, x, record, _ = eqx.combine(parameters, constants)(
                eqx.combine(floats, integers), k
            )
            state = eqx.filter(state, eqx.is_inexact_array)
            return keep_if_stopped(k < run.steps, state, floats), x, record

        _, pull_back = jax.vjp(replay, parameters, floats)
        added, d_state = pull_back(
            (d_state, jnp.where(count == run.steps, d_x, 0), d_records[count])
        )
        return k, jax.tree.map(jnp.add, d_parameters, added), d_state

    d_state = _or_zeros(eqx.filter(last_state, eqx.is_inexact_array), cotangents[0])
    start = batch_max(run.steps), _or_zeros(parameters, None), d_state
    _, d_parameters, d_state = lax.while_loop(lambda carry: carry[0] > 0, body, varying(start))

    d_state = jax.tree.map(
        lambda d, first: d[tuple(map(slice, first.shape))],
        d_state,
        eqx.filter(first_state, eqx.is_inexact_array),
    )
    d_stages = eqx.filter([*earlier, stage], False)
    d_stages[-1] = d_stages[-1]._replace(step=d_parameters)
    d_run = eqx.filter(
        run, False
    )._replace(  # the steps overwrite every record but the first
        x=jnp.where(run.steps == 0, d_x, 0), records=d_records.at[1:].set(0)
    )
    return d_stages, d_state, d_run


def _or_zeros(values: PyTree, cotangents: PyTree) -> PyTree:
    """`cotangents`, with zeros wherever JAX passed None."""
    zeros = jax.tree.map(jnp.zeros_like, values)
    if cotangents is None:
        return zeros
    return eqx.combine(cotangents, zeros)
