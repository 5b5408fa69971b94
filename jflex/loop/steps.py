"""The one loop: it takes steps until every item of a batch has stopped.

The step counter is shared by a batch, and each item has its own status. An item that has
stopped keeps its state, while its append-only buffers fill with finite rows that nothing reads.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex._numerics import anywhere, unless_alone

RUNNING = -1

# (state, k) -> (state, x, record, signals). Gradients pass through all but the signals.
Step = Callable[[PyTree, Array], tuple[PyTree, Array, Array, PyTree]]
# (step number, records, changes, old x, new x, signals, active) -> (status, changes)
Judge = Callable[..., tuple[Array, Array]]


class Run(NamedTuple):
    """All that the loop keeps beside the method's state."""

    k: Array  # steps taken by the slowest item
    x: Array
    records: Array  # a row of numbers for the start, and one for each step
    changes: Array
    status: Array
    steps: Array


def is_buffer(node: PyTree) -> bool:
    """Whether `node` is append-only, so that no step needs an earlier copy of it."""
    return getattr(node, "append_only", False) is True


def keep_if_stopped(active: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` for an active item and `old` for a stopped one, buffers apart."""
    return jax.tree.map(
        lambda new, old: new if is_buffer(new) or new is old else jnp.where(active, new, old),
        new,
        old,
        is_leaf=is_buffer,
    )


def advance(step: Step, judge: Judge, state: PyTree, run: Run) -> tuple[PyTree, Run]:
    """One step, and its bookkeeping."""
    active, k = unless_alone(run.status == RUNNING), run.k + 1
    new_state, x, record, signals = step(state, run.k)
    records = run.records.at[k].set(record)
    status, changes = judge(
        *lax.stop_gradient((k, records, run.changes, run.x, x, signals, active))
    )
    x, status, steps = keep_if_stopped(active, (x, status, k), (run.x, run.status, run.steps))
    return keep_if_stopped(active, new_state, state), Run(k, x, records, changes, status, steps)


def unfinished(run: Run, limit: int) -> Array:
    """Whether any item has a step left to take before `limit`."""
    return (run.k < limit) & anywhere(run.status == RUNNING)


class Stage(NamedTuple):
    """The step, traced for buffers with room for `capacity` steps."""

    step: Step
    state: PyTree  # shapes and dtypes
    capacity: int


def capacities(max_steps: int) -> list[int]:
    """The capacities that buffers pass through: 64, 512, 4096, ... and last `max_steps`.

    Clearing a large buffer can cost more than a solve that stops early. But each stage is
    compiled on its own and has its own memory, so there are few, and they are far apart.
    """
    sizes = itertools.takewhile(
        lambda size: 2.5 * size < max_steps, (64 * 8**i for i in itertools.count())
    )
    return [*sizes, max_steps]


def grow(state: PyTree, shapes: PyTree) -> PyTree:
    """`state`, padded with zeros to these shapes."""

    def pad(leaf: Array, wanted: jax.ShapeDtypeStruct) -> Array:
        if leaf.shape == wanted.shape:
            return leaf
        return jnp.pad(leaf, [(0, b - a) for a, b in zip(leaf.shape, wanted.shape, strict=True)])

    return jax.tree.map(pad, state, shapes)


def iterate(
    stages: Sequence[Stage], judge: Judge, state: PyTree, run: Run, keep_state: bool
) -> tuple[PyTree, Run]:
    """Run to the end. A later stage's memory is touched only if the solve reaches it.

    The final state is returned only with `keep_state`, which needs a single stage.
    """
    stage, *later = stages
    state, run = lax.while_loop(
        lambda carry: unfinished(carry[1], stage.capacity),
        lambda carry: advance(stage.step, judge, *carry),
        (grow(state, stage.state), run),
    )
    if later:
        go_on = functools.partial(iterate, later, judge, state, run, False)
        return lax.cond(unfinished(run, later[0].capacity), go_on, lambda: (None, run))
    return state if keep_state else None, run


def iterate_plainly(stage: Stage, judge: Judge, state: PyTree, run: Run) -> tuple[PyTree, Run]:
    """The same steps under `scan`, which JAX can differentiate in any mode and to any order."""

    def body(carry: tuple[PyTree, Run], _: None) -> tuple[tuple[PyTree, Run], None]:
        take_step = functools.partial(advance, stage.step, judge, *carry)
        return lax.cond(unfinished(carry[1], stage.capacity), take_step, lambda: carry), None

    return lax.scan(body, (state, run), length=stage.capacity)[0]
