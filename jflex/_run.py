"""Drive a method on a checked problem, and turn what the loop recorded into a Solution."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex import _progress
from jflex._loop import RUNNING, Run, Stage, capacities, iterate_plainly
from jflex._memory import require_room
from jflex._numerics import divide, like, norm
from jflex._solution import History, Solution, Status
from jflex._unrolled import iterate_unrolled
from jflex.methods.base import Iterate, Method, Problem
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
) -> Solution:
    """Iterate `method` until `stop` or `max_steps`."""
    zero, target = jnp.zeros((), jnp.int32), problem._target()

    def report(iterate: Iterate) -> tuple[Array, Array, Array]:
        x = like(iterate.x, problem.x0)
        record = [iterate.residual_norm, iterate.lam, norm(x)]
        if x_true is not None:
            record.append(norm(x - x_true) / jnp.where(norm(x_true) == 0, 1, norm(x_true)))
        signals = jnp.stack([jnp.asarray(iterate.solved), jnp.asarray(iterate.broke_down)])
        return x, jnp.stack([like(value, target) for value in record]), signals

    def step(state: PyTree, k: Array) -> tuple[PyTree, Array, Array, Array]:
        new_state, iterate = method.step(problem, state, k)
        return jax.tree.map(like, new_state, state), *report(iterate)

    def judge(
        k: Array,
        records: Array,
        changes: Array,
        old: Array,
        new: Array,
        signals: Array,
        active: Array,
    ) -> tuple[Array, Array]:
        changes = changes.at[k - 1].set(divide(norm(new - old), records[k, 2]))
        context = StopContext(k, _history(records[1:]), changes, target)
        if progress:
            _progress.show(k, max_steps, records[k, :2], active)
        return _status(records[k], signals, stop.should_stop(context)), changes

    def init(capacity: int) -> tuple[PyTree, Iterate]:
        state, iterate = method.init(problem, capacity)
        return jax.tree.map(lambda a: like(a, jnp.asarray(a)), state), iterate  # no weak types

    def shapes(capacity: int) -> PyTree:
        return jax.eval_shape(lambda: init(capacity)[0])

    largest, sizes = shapes(max_steps), capacities(max_steps)
    if keep_basis or problem._plain or len(sizes) == 1 or eqx.tree_equal(shapes(sizes[0]), largest):
        sizes = [max_steps]
    require_room([*map(shapes, sizes[:-1]), largest], max_steps)

    state, start = init(sizes[0])
    x, record, signals = report(start)
    records = jnp.tile(record, (max_steps + 1, 1))
    changes = jnp.ones(max_steps, record.dtype)
    run = Run(zero, x, records, changes, _status(record, signals, jnp.array(False)), zero)

    if problem._plain:
        state, run = iterate_plainly(Stage(step, largest, max_steps), judge, state, run)
    else:
        # Whatever the functions close over becomes an argument, so that it can be differentiated.
        hoist = eqx.filter_closure_convert
        stages = [Stage(hoist(step, shapes(size), zero), shapes(size), size) for size in sizes]
        hoisted_judge = hoist(judge, zero, records, changes, x, x, signals, jnp.array(True))
        state, run = iterate_unrolled(stages, hoisted_judge, state, run, keep_basis)
    if progress:
        _progress.finish(run.k)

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
        basis=method._decomposition(problem, state, run.steps) if keep_basis else None,
    )


def _history(records: Array) -> History:
    residual_norm, lam, solution_norm, *error = records.T
    return History(residual_norm, lam, solution_norm, error[0] if error else None)


def _status(record: Array, signals: Array, stopped: Array) -> Array:
    solved, broke_down = signals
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
