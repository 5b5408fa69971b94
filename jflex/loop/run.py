"""Drive a method on a checked problem, and turn what the loop recorded into a Solution."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._closures import hoist
from jflex._numerics import divide, like, norm, varying
from jflex._problem import Problem
from jflex._solution import History, Solution, Status
from jflex.loop import progress as progress_bar
from jflex.loop.memory import has_room, refuse
from jflex.loop.steps import RUNNING, Run, Stage, capacities, iterate, iterate_plainly
from jflex.loop.unrolled import iterate_unrolled
from jflex.methods.base import Iterate, Method
from jflex.methods.common import (
    target_of,
)
from jflex.rules.stopping import StopContext, StoppingRule, short_of


def run_method(
    method: Method,
    problem: Problem,
    stop: StoppingRule,
    max_steps: int,
    *,
    x_true: Array | None = None,
    keep_basis: bool = False,
    progress: bool = False,
    devices: int = 1,
) -> Solution:
    """Iterate `method` until `stop` or `max_steps`."""
    zero, target = varying(jnp.zeros((), jnp.int32), problem), target_of(problem)
    visible = problem.A.region_of_interest

    def report(latest: Iterate) -> tuple[Array, Array, Array]:
        x = like(latest.x, problem.x0)
        record = [latest.residual_norm, latest.lam, norm(visible(x))]
        if x_true is not None:
            record.append(norm(visible(x) - x_true) / jnp.where(norm(x_true) == 0, 1, norm(x_true)))
        signals = latest.solved, latest.broke_down, latest.gap
        rows = (jnp.stack([like(value, target) for value in row]) for row in (record, signals))
        return varying((x, *rows), problem)

    def step(state: PyTree, k: Array) -> tuple[PyTree, Array, Array, Array]:
        new_state, latest = method.step(problem, state, k)
        return varying(jax.tree.map(like, new_state, state), problem), *report(latest)

    def judge(
        k: Array,
        records: Array,
        changes: Array,
        old: Array,
        new: Array,
        signals: Array,
        active: Array,
    ) -> tuple[Array, Array]:
        old, new, size, gap = visible(old), visible(new), records[k, 2], signals[2]
        moved = norm(new - old)
        change = jnp.where(size == 0, like(moved > 0, size), divide(moved, size))
        changes = changes.at[k - 1].set(jnp.where(jnp.isinf(gap), changes[k - 2], change))
        contrast = divide(norm(new - new.mean()), size)
        context = StopContext(k, _history(records[1:]), changes, target, contrast, gap)
        if progress:
            progress_bar.show(k, max_steps, records[k, :2], active)
        return _status(records[k], signals, stop.should_stop(context)), changes

    def init(capacity: int) -> tuple[PyTree, Iterate]:
        state, start = method.init(problem, capacity)
        state = jax.tree.map(lambda a: like(a, jnp.asarray(a)), state)  # no weak types
        return varying(state, problem), start

    @functools.cache
    def shapes(capacity: int) -> PyTree:
        return jax.eval_shape(lambda: init(capacity)[0])

    def grows() -> bool:
        return not eqx.tree_equal(shapes(max_steps), shapes(max_steps + 1))

    sizes = capacities(max_steps)
    if len(sizes) == 1 or keep_basis or problem.plain or not grows():
        sizes = [max_steps]
    state, start = init(sizes[0])  # only traced, so nothing is allocated yet
    states = [state, *map(shapes, sizes[1:])]
    if not has_room(states, devices):
        refuse(states, max_steps if grows() else None, devices)

    x, record, signals = report(start)
    records = jnp.tile(record, (max_steps + 1, 1))
    changes = varying(jnp.ones(max_steps, record.dtype), problem)
    run = Run(zero, x, records, changes, _status(record, signals, jnp.array(False)), zero)

    if problem.plain:
        state, run = iterate_plainly(Stage(step, state, max_steps), judge, state, run)
    elif not problem.differentiable:
        stages = [Stage(step, example, size) for example, size in zip(states, sizes, strict=True)]
        state, run = iterate(stages, judge, state, run, keep_basis)
    else:
        # Whatever the functions close over becomes an argument, so that it can be differentiated.
        stages = [
            Stage(hoist(step, example, zero), jax.eval_shape(lambda a: a, example), size)
            for example, size in zip(states, sizes, strict=True)
        ]
        hoisted_judge = hoist(judge, zero, records, changes, x, x, signals, zero == 0)
        state, run = iterate_unrolled(stages, hoisted_judge, state, run, keep_basis)
    if progress:
        progress_bar.finish(run.k)

    history = _history(
        run.records[jnp.minimum(jnp.arange(max_steps, dtype=zero.dtype) + 1, run.steps)]
    )
    return Solution(
        x=run.x,
        lam=history.lam[-1],
        steps=run.steps,
        status=_verdict(run, target),
        residual_norm=history.residual_norm[-1],
        history=history,
        basis=method.decomposition(problem, state, run.steps) if keep_basis else None,
    )


def _history(records: Array) -> History:
    residual_norm, lam, solution_norm, *error = records.T
    return History(residual_norm, lam, solution_norm, error[0] if error else None)


def _status(record: Array, signals: Array, stopped: Array) -> Array:
    solved, broke_down = signals[:2] != 0
    endings = {
        Status.NONFINITE: ~jnp.isfinite(record[:3]).all(),
        Status.CONVERGED: solved | stopped,
        Status.BREAKDOWN: broke_down,
    }
    codes = [jnp.int32(status) for status in endings]
    return jnp.select(list(endings.values()), codes, jnp.int32(RUNNING))


def _verdict(run: Run, target: Array) -> Array:
    """The final status, which also says whether the residual could ever reach its target.

    It could not if the subspace is exhausted, or if the progress made in the second half of the
    run would have to be repeated ten times over.
    """
    status = jnp.where(run.status == RUNNING, jnp.int32(Status.MAX_STEPS), run.status)
    midway, last = run.records[run.steps // 2, 0], run.records[run.steps, 0]
    levelled = (run.steps >= 20) & (last - target > 10 * (midway - last))
    hopeless = (status == Status.BREAKDOWN) | ((status == Status.MAX_STEPS) & levelled)
    return jnp.where(hopeless & short_of(target, last), jnp.int32(Status.NOISE_TOO_SMALL), status)
