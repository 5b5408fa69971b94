"""Reverse mode through every step, in memory linear in the steps.

The forward pass saves each step's state, less the append-only buffers. Each phase writes over the
one before, so only the solve itself is left. The reverse pass replays its steps from last to first
on the final buffers; `krylov.basis` says how those behave. A buffer that restarts is saved once a
cycle, and each step is replayed on the buffer that its cycle ended with. Both passes stop where the
solve did. Without a gradient none of this is traced.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex.core.batching import batch_max
from jflex.core.convolutions import with_fast_convolutions
from jflex.core.mesh import varying
from jflex.core.numerics import held_constant
from jflex.loop import steps
from jflex.loop.reverse_only import in_reverse_only
from jflex.loop.steps import Program, Run, advance, grow, is_buffer, is_restarted, iterate


def iterate_unrolled(program: Program, run: Run, keep_state: bool) -> tuple[PyTree, Run]:
    """`iterate`, with a reverse pass. The program must be free of closures, and have its shapes."""
    program = program._replace(judge=held_constant(program.judge))
    return _iterate(in_reverse_only(program), held_constant(run), keep_state)


@eqx.filter_custom_vjp
def _iterate(program: Program, run: Run, keep_state: bool) -> tuple[PyTree, Run]:
    return iterate(program, run, keep_state)


def _split(state: PyTree) -> tuple[PyTree, PyTree]:
    """The buffers, and the rest."""
    return eqx.partition(state, is_buffer, is_leaf=is_buffer)


def _slots(rest: PyTree, k: Array) -> PyTree:
    """For each array of the state that step k begins with, its place on the tape."""

    def of(node: PyTree) -> PyTree:
        return jax.tree.map(lambda _: node.storage.cycle(k) if is_restarted(node) else k, node)

    return jax.tree.map(of, rest, is_leaf=is_restarted)


@_iterate.def_fwd
def _forward(perturbed: Any, program: Program, run: Run, keep_state: bool) -> tuple[Any, Any]:
    tier = program.tiers[-1]
    rest = _split(tier.state)[1]
    with jax.ensure_compile_time_eval():
        last = jax.tree.map(int, _slots(rest, jnp.int32(tier.capacity - 1)))
    shapes = jax.tree.map(lambda a, i: jax.ShapeDtypeStruct((i + 1, *a.shape), a.dtype), rest, last)

    def body(carry: tuple) -> tuple:
        tape, state, run = carry
        now, slots = _split(state)[1], _slots(rest, run.k)
        tape = jax.tree.map(lambda saved, a, i: saved.at[i].set(a), tape, now, slots)
        return tape, *advance(tier.step, program.judge, state, run)

    def through(run: Run) -> tuple[PyTree, Run]:
        state, run = steps.begin_phase(program, run)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        start = varying((blank, grow(state, tier.state), run))
        tape, state, run = lax.while_loop(lambda carry: steps.unfinished(carry[2]), body, start)
        return (tape, state), run

    (tape, state), run = steps.each_phase(through, (shapes, tier.state), run, program.phases)
    return (state if keep_state else None, run), (tape, state, run)


@_iterate.def_bwd
def _reverse(saved: Any, cotangents: Any, perturbed: Program, program: Program, *_: Any) -> Any:
    tape, last_state, run = saved
    buffers, (*earlier, tier) = _split(last_state)[0], program.tiers
    parameters, constants = eqx.partition(tier.step, perturbed.tiers[-1].step)
    d_x, d_records = _or_zeros((run.x, run.records), (cotangents[1].x, cotangents[1].records))
    phase = jnp.int32(program.phases - 1)

    def body(carry: tuple) -> tuple:
        count, d_parameters, d_state = carry
        k = count - 1
        rest = jax.tree.map(lambda saved, i: saved[i], tape, _slots(tape, k))
        state = eqx.combine(buffers, rest, is_leaf=is_buffer)
        floats, integers = eqx.partition(state, eqx.is_inexact_array)

        def replay(parameters: PyTree, floats: PyTree) -> tuple:
            step, state = eqx.combine(parameters, constants), eqx.combine(floats, integers)
            state, x, record, _ = step(varying(phase, k), run.search, state, k)
            state = eqx.filter(state, eqx.is_inexact_array)
            return steps.keep_if_stopped(k < run.steps, state, floats), x, record

        later = d_state, jnp.where(count == run.steps, d_x, 0), d_records[count]
        added, d_state = jax.vjp(replay, parameters, floats)[1](later)
        return k, jax.tree.map(jnp.add, d_parameters, added), d_state

    body = with_fast_convolutions(body)
    d_state = _or_zeros(eqx.filter(last_state, eqx.is_inexact_array), cotangents[0])
    # Steps whose results are not used are not replayed.
    used = jnp.where(d_records.any(1), lax.iota(run.steps.dtype, len(d_records)), 0).max()
    used = jnp.where(d_x.any() | (cotangents[0] is not None), run.steps, used)
    start = batch_max(used), _or_zeros(parameters, None), d_state
    _, d_parameters, d_state = lax.while_loop(lambda carry: carry[0] > 0, body, varying(start))

    own, rest = eqx.partition(program.begin, perturbed.begin)

    def begin(own: PyTree) -> tuple:
        state, x, record, *_ = eqx.combine(own, rest)(varying(phase, run.k), run.search)
        return eqx.filter(grow(state, tier.state), eqx.is_inexact_array), x, record

    (d_begin,) = jax.vjp(begin, own)[1]((d_state, jnp.where(run.steps == 0, d_x, 0), d_records[0]))
    d_tiers = [*eqx.filter(earlier, False), eqx.filter(tier, False)._replace(step=d_parameters)]
    return eqx.filter(program, False)._replace(begin=d_begin, tiers=d_tiers)


def _or_zeros(values: PyTree, cotangents: PyTree) -> PyTree:
    """`cotangents`, with zeros wherever JAX passed None."""
    zeros = jax.tree.map(jnp.zeros_like, values)
    if cotangents is None:
        return zeros
    return eqx.combine(cotangents, zeros)
