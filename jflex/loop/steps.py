"""The one loop: for each phase, it takes steps until every item of a batch has stopped.

The phase and the step counter are shared by a batch, and each item has its own status. An item that
has stopped keeps its state. Its append-only buffers go on filling, with finite rows that nothing
reads.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex.core.batching import anywhere, for_each_item, unless_alone
from jflex.core.mesh import varying

RUNNING = -1


class Run(NamedTuple):
    """All that the loop keeps beside the method's state."""

    phase: Array
    k: Array  # steps taken in this phase by the slowest item
    search: PyTree  # see `Phases`
    x: Array
    records: Array  # a row of numbers for the start, and one for each step
    changes: Array
    status: Array
    steps: Array


class Signals(NamedTuple):
    """The fields of an `Iterate` that may end a solve."""

    solved: Array
    broke_down: Array
    gap: Array


# (phase, search) -> (state, x, record, search, status)
Begin = Callable[[Array, PyTree], tuple[PyTree, Array, Array, PyTree, Array]]
# (phase, search, state, k) -> (state, x, record, signals). Gradients pass through the first three.
Step = Callable[[Array, PyTree, PyTree, Array], tuple[PyTree, Array, Array, Signals]]
# (the run with this step recorded, old x, signals, active) -> (status, changes, search)
Judge = Callable[[Run, Array, Signals, Array], tuple[Array, Array, PyTree]]


class Tier(NamedTuple):
    """The step, traced for buffers with room for `capacity` steps."""

    step: Step
    state: PyTree  # shapes and dtypes, or None if they are those that a phase begins with
    capacity: int


class Program(NamedTuple):
    """What the loop runs."""

    begin: Begin
    tiers: Sequence[Tier]
    judge: Judge
    phases: int


def is_buffer(node: PyTree) -> bool:
    """Whether `node` is append-only, so that no step needs an earlier copy of it."""
    return getattr(node, "append_only", False) is True


def is_restarted(node: PyTree) -> bool:
    """Whether `node` is a buffer that is append-only between the restarts of its `storage`."""
    return getattr(node, "append_only", None) is False and hasattr(node, "storage")


def keep_if_stopped(active: Array, new: PyTree, old: PyTree, read_later: bool = True) -> PyTree:
    """`new` for an active item and `old` for a stopped one. Buffers go on changing, but for those
    that restart and will be `read_later`."""

    def goes_on(node: PyTree) -> bool:
        return is_buffer(node) or (is_restarted(node) and not read_later)

    def kept(new: PyTree, old: PyTree) -> PyTree:
        return new if goes_on(new) or new is old else jnp.where(active, new, old)

    return jax.tree.map(kept, new, old, is_leaf=goes_on)


def begin_phase(program: Program, run: Run) -> tuple[PyTree, Run]:
    """The method's first state in the run's phase, and the run with no step taken."""
    state, x, record, search, status = program.begin(run.phase, run.search)
    records, zero = jnp.broadcast_to(record, run.records.shape), jnp.zeros_like(run.k)
    own = for_each_item((search, x, records, jnp.ones_like(run.changes), status, zero), run.x)
    return state, Run(run.phase, zero, *own)


def advance(
    step: Step, judge: Judge, state: PyTree, run: Run, read_later: bool = True
) -> tuple[PyTree, Run]:
    """One step, and its bookkeeping. `read_later` is as for `keep_if_stopped`."""
    active, k = unless_alone(run.status == RUNNING), run.k + 1
    new_state, x, record, signals = step(run.phase, run.search, state, run.k)
    new = run._replace(k=k, x=x, records=_with_row(run.records, k, record))
    status, changes, search = judge(*lax.stop_gradient((new, run.x, signals, active)))
    x, status, steps = keep_if_stopped(active, (x, status, k), (run.x, run.status, run.steps))
    new = new._replace(search=search, x=x, changes=changes, status=status, steps=steps)
    return keep_if_stopped(active, new_state, state, read_later), new


def _with_row(records: Array, k: Array, record: Array) -> Array:
    if len(record) > 4:  # it holds x
        return records.at[k].set(record)
    return jnp.where(lax.iota(k.dtype, len(records))[:, None] == k, record[None], records)


def unfinished(run: Run) -> Array:
    """Whether any item has a step left to take in this phase."""
    return anywhere(run.status == RUNNING)


def each_phase(
    through: Callable[[Run], tuple[PyTree, Run]], kept: PyTree, run: Run, phases: int
) -> tuple[PyTree, Run]:
    """What `through` returns for the last phase. `kept` has the shapes of its first result."""

    def body(carry: tuple[PyTree, Run]) -> tuple[PyTree, Run]:
        kept, run = through(carry[1])
        return kept, run._replace(phase=run.phase + 1)

    if phases == 1:
        return through(run)
    blank = varying(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), kept), run)
    kept, run = lax.while_loop(lambda carry: carry[1].phase < phases, body, (blank, run))
    return kept, run._replace(phase=run.phase - 1)


def capacities(max_steps: int) -> list[int]:
    """The capacities that buffers pass through: 64, 512, 4096, ... and last `max_steps`.

    Clearing a large buffer can cost more than a solve that stops early. But each tier is
    compiled on its own and has its own memory, so there are few, and they are far apart.
    """
    sizes = (64 * 8**i for i in itertools.count())
    return [*itertools.takewhile(lambda size: 2.5 * size < max_steps, sizes), max_steps]


def grow(state: PyTree, shapes: PyTree) -> PyTree:
    """`state`, padded with zeros to these shapes."""

    def pad(leaf: Array, wanted: jax.ShapeDtypeStruct) -> Array:
        if jnp.shape(leaf) == wanted.shape:
            return leaf
        return jnp.pad(leaf, [(0, b - a) for a, b in zip(leaf.shape, wanted.shape, strict=True)])

    return state if shapes is None else jax.tree.map(pad, state, shapes)


def iterate(program: Program, run: Run, keep_state: bool) -> tuple[PyTree, Run]:
    """Run to the end. A later tier's memory is touched only if the solve reaches it.

    The final state is returned only with `keep_state`, which needs a single tier with its shapes.
    """

    def steps(tiers: Sequence[Tier], state: PyTree, run: Run) -> tuple[PyTree, Run]:
        tier, *later = tiers
        state, run = lax.while_loop(
            lambda carry: unfinished(carry[1]) & (not later or carry[1].k < tier.capacity),
            lambda carry: advance(tier.step, program.judge, *carry, keep_state),
            (grow(state, tier.state), run),
        )
        if later:
            go_on = functools.partial(steps, later, state, run)
            return lax.cond(unfinished(run), go_on, lambda: (None, run))
        return state if keep_state else None, run

    kept = program.tiers[0].state if keep_state else None
    return each_phase(
        lambda run: steps(program.tiers, *begin_phase(program, run)), kept, run, program.phases
    )


def iterate_plainly(program: Program, run: Run) -> tuple[PyTree, Run]:
    """The run's phase under `scan`, which JAX can differentiate in any mode and to any order."""
    (tier,) = program.tiers

    def body(carry: tuple[PyTree, Run], _: None) -> tuple[tuple[PyTree, Run], None]:
        take_step = functools.partial(advance, tier.step, program.judge, *carry)
        return lax.cond(unfinished(carry[1]), take_step, lambda: carry), None

    return lax.scan(body, begin_phase(program, run), length=tier.capacity)[0]
