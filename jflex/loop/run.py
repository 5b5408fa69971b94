"""Drive a method on a checked problem, and turn what the loop recorded into a Solution."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex.core.batching import for_each_item
from jflex.core.memory import has_room, refuse
from jflex.core.mesh import varying
from jflex.core.numerics import at_precision, divide, join_parts, like, norm, split_parts
from jflex.core.solution import History, Solution, Status
from jflex.core.tracing import as_constant, hoist, with_slope_of
from jflex.krylov.rows import with_entry
from jflex.loop import progress as progress_bar
from jflex.loop import steps
from jflex.loop.phases import Phases
from jflex.loop.steps import RUNNING, Program, Run, Signals, Tier, capacities, iterate
from jflex.loop.unrolled import iterate_unrolled
from jflex.methods.base import Iterate, Method
from jflex.methods.common import target_of
from jflex.posing.problem import Problem
from jflex.rules.base import at_step
from jflex.rules.stopping import StopContext, StoppingRule, short_of


class Loop:
    """`method`, iterated through some phases until `stop` or the problem's `max_steps`.

    If `stop` is None, the method chooses.
    """

    def __init__(
        self,
        method: Method,
        phases: Phases,
        stop: StoppingRule | None = None,
        *,
        x_true: Array | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        devices: int = 1,
    ) -> None:
        self.method, self.phases, self.problem, self.stop = method, phases, phases.problem, stop
        self.x_true, self.progress, self.devices = x_true, progress, devices
        self.keep_iterates = keep_iterates
        self.target, self._shapes = target_of(self.problem), functools.cache(self._state_shapes)

    def solve(self, keep_basis: bool, unrolled: bool) -> tuple[Solution, PyTree]:
        """The solution, and what the search found. With `unrolled` it has a reverse pass."""
        program, run = self._program(keep_basis), self._blank()
        if self.problem.plain:
            state, run = steps.iterate_plainly(program, self.after_trials())
        elif unrolled:
            state, run = iterate_unrolled(_hoisted(program, run), run, keep_basis)
        else:
            state, run = iterate(program, run, keep_basis)
        if self.progress:
            progress_bar.finish(run.k)

        rows = jnp.arange(1, self.problem.max_steps + 1, dtype=run.steps.dtype)
        history, search = self._history(run.records[jnp.minimum(rows, run.steps)]), run.search
        solution = Solution(
            x=run.x,
            lam=history.lam[-1],
            steps=run.steps,
            status=_final_status(run, self.target),
            residual_norm=history.residual_norm[-1],
            history=history,
            basis=self.method.decomposition(self.problem, state, run.steps) if keep_basis else None,
        )
        return solution, lax.stop_gradient(search)

    def with_slopes(self, solution: Solution, ideal: Iterate, first: Array | int) -> Solution:
        """The solution with the derivatives of `ideal` if that is `solved`; and so its history,
        from step `first` on."""

        def sloped(wanted: Any, new: Array, old: Array) -> Array:
            wanted = jnp.expand_dims(wanted, range(jnp.ndim(wanted), old.ndim))
            return with_slope_of(jnp.where(wanted, new, old), old)

        rows = jnp.arange(1, self.problem.max_steps + 1, dtype=solution.steps.dtype)
        later = functools.partial(sloped, ideal.solved & (rows >= first))
        past = jax.tree.map(later, self._history(self._report(ideal)[1][None]), solution.history)
        x = sloped(ideal.solved, like(ideal.x, solution.x), solution.x)
        last = {"lam": past.lam[-1], "residual_norm": past.residual_norm[-1]}
        return dataclasses.replace(solution, x=x, history=past, **last)

    def after_trials(self) -> Run:
        """The run after the trials for λ, ready for the solve itself. It has no derivative."""
        run, last = self._blank(), self.phases.trials
        if last:
            program = self._program(keep_basis=False)._replace(phases=last)
            run = as_constant(lambda: iterate(program, run, False)[1], self.problem.differentiable)
        return run._replace(phase=jnp.full_like(run.phase, last))

    def _blank(self) -> Run:
        problem, (phase, search) = self.problem, self.phases.first()
        zero, real = jnp.zeros((), jnp.int32), self.target.dtype
        width = 3 + (self.x_true is not None) + self.keep_iterates * _reals(problem.x0).size
        records = jnp.zeros((problem.max_steps + 1, width), real)
        x, changes = jnp.zeros_like(problem.x0), jnp.ones(problem.max_steps, real)
        own = for_each_item((search, x, records, changes, zero, zero), problem.b)
        return varying(Run(zero + phase, zero, *own), problem)

    def _program(self, keep_basis: bool) -> Program:
        max_steps = self.problem.max_steps
        sizes = capacities(max_steps)
        if len(sizes) == 1 or keep_basis or self.problem.plain or not self._grows():
            sizes = [max_steps]
        first = self._shapes(sizes[0]) if keep_basis else None
        tiers = [Tier(self._step, first, sizes[0])]
        tiers += [Tier(self._step, self._shapes(size), size) for size in sizes[1:]]
        begin = functools.partial(self._begin, tiers)
        return Program(begin, tiers, self._judge, self.phases.trials + 1)

    def _init(self, problem: Problem, capacity: int) -> tuple[PyTree, Iterate]:
        state, start = self.method.init(problem, capacity)
        state = jax.tree.map(lambda a: like(a, jnp.asarray(a)), state)  # no weak types
        return varying(state, self.problem), start

    def _state_shapes(self, capacity: int) -> PyTree:
        problem = self.phases.entered(*self.phases.first())[0]
        return jax.eval_shape(lambda: self._init(problem, capacity)[0])

    def _grows(self) -> bool:
        max_steps = self.problem.max_steps
        return not eqx.tree_equal(self._shapes(max_steps), self._shapes(max_steps + 1))

    def _begin(self, tiers: list[Tier], phase: Array, search: PyTree) -> tuple:
        problem, search = self.phases.entered(phase, search)
        state, start = self._init(at_step(problem, 0), tiers[0].capacity)
        states = [state, *(tier.state for tier in tiers[1:])]  # nothing is allocated yet
        if not has_room(states, self.devices):
            refuse(states, problem.max_steps if self._grows() else None, self.devices)
        x, record, signals = self._report(start)
        status = jnp.where(phase < self.phases.trials, RUNNING, _status(record, signals))
        if (skips := self.phases.skips(phase, search)) is not None:
            status = jnp.where(skips, jnp.int32(Status.CONVERGED), status)
        return varying((state, x, record, search, status), self.problem)

    def _step(self, phase: Array, search: PyTree, state: PyTree, k: Array) -> tuple:
        problem = at_step(self.phases.posed(phase, search), k)
        new_state, latest = self.method.step(problem, state, k)
        return varying(jax.tree.map(like, new_state, state), self.problem), *self._report(latest)

    def _report(self, latest: Iterate) -> tuple[Array, Array, Signals]:
        x, x_true = like(latest.x, self.problem.x0), self.x_true
        visible = self.problem.A.region_of_interest(x)
        record = [latest.residual_norm, latest.lam, norm(visible)]
        if x_true is not None:
            record.append(norm(visible - x_true) / jnp.where(norm(x_true) == 0, 1, norm(x_true)))
        solved, broke_down = jnp.asarray(latest.solved, bool), jnp.asarray(latest.broke_down, bool)
        signals = Signals(solved, broke_down, like(latest.gap, self.target))
        row = jnp.stack([like(value, self.target) for value in record])
        row = jnp.append(row, _reals(x)) if self.keep_iterates else row
        return varying((x, row, signals), self.problem)

    def _history(self, records: Array) -> History:
        count, x0 = 3 + (self.x_true is not None), self.problem.x0
        (residual_norm, lam, solution_norm, *error), x = records[:, :count].T, None
        if self.keep_iterates:
            x = records[:, count:].reshape(len(records), -1, *x0.shape).swapaxes(0, 1)
            x = join_parts(x) if jnp.iscomplexobj(x0) else x[0]
        return History(residual_norm, lam, solution_norm, error[0] if error else None, x)

    def _judge(self, run: Run, old: Array, signals: Signals, active: Array) -> tuple:
        def in_trial() -> tuple:
            residual_norm, lam = run.records[run.k, :2]
            new = Iterate(run.x, lam, residual_norm, **signals._asdict())
            search, over = self.phases.observed(run.phase, run.search, run.k, old, new, active)
            status = jnp.where(over, jnp.int32(Status.CONVERGED), jnp.int32(RUNNING))
            return varying((status, run.changes, search), run)

        def in_solve() -> tuple:
            return varying((*self._judge_solve(run, old, signals, active), run.search), run)

        if not self.phases.trials:
            return in_solve()
        return lax.cond(run.phase < self.phases.trials, in_trial, in_solve)

    def _judge_solve(
        self, run: Run, old: Array, signals: Signals, active: Array
    ) -> tuple[Array, Array]:
        k, record, gap = run.k, run.records[run.k], signals.gap
        visible, size = self.problem.A.region_of_interest, record[2]
        moved = norm(visible(run.x - old))
        change = jnp.where(size == 0, like(moved > 0, size), divide(moved, size))
        change = jnp.where(jnp.isinf(gap), run.changes[k - 2], change)
        changes = with_entry(run.changes, k - 1, change)
        mean = visible(run.x).sum() / visible(jnp.ones_like(run.x)).sum()
        contrast = divide(norm(visible(run.x - mean)), size)
        history = self._history(run.records[1:])
        context = StopContext(k, history, changes, self.target, contrast, gap)
        if self.progress:
            progress_bar.show(k, self.problem.max_steps, record[:2], active)

        stop = self.stop or self.method.default_stop(self.phases.concluded(run.search))
        stopped = at_precision(stop, size.dtype).should_stop(context)
        return _status(record, signals, stopped, k >= self.problem.max_steps), changes


def _hoisted(program: Program, run: Run) -> Program:
    """The program, with all that its functions close over as leaves, to be differentiated."""
    begin = hoist(program.begin, run.phase, run.search)
    first = jax.eval_shape(lambda: begin(run.phase, run.search)[0])

    def hoisted(tier: Tier) -> Tier:
        shapes = first if tier.state is None else tier.state
        return Tier(hoist(tier.step, run.phase, run.search, shapes, run.k), shapes, tier.capacity)

    no = run.k == 0
    judge = hoist(program.judge, run, run.x, Signals(no, no, run.changes[0]), no)
    return Program(begin, [*map(hoisted, program.tiers)], judge, program.phases)


def _reals(x: Array) -> Array:
    return (split_parts(x) if jnp.iscomplexobj(x) else x).ravel()


def _status(record: Array, signals: Signals, stopped: Any = False, spent: Any = False) -> Array:
    status = jnp.where(spent, jnp.int32(Status.MAX_STEPS), jnp.int32(RUNNING))
    status = jnp.where(signals.broke_down, jnp.int32(Status.BREAKDOWN), status)
    status = jnp.where(signals.solved | stopped, jnp.int32(Status.CONVERGED), status)
    return jnp.where(jnp.isfinite(record[:3]).all(), status, jnp.int32(Status.NONFINITE))


def _final_status(run: Run, target: Array) -> Array:
    """The final status, which also says whether the residual could ever reach its target.

    It could not if the subspace is exhausted, or if the progress made in the second half of the
    run would have to be repeated ten times over.
    """
    midway, last = run.records[run.steps // 2, 0], run.records[run.steps, 0]
    levelled = (run.steps >= 20) & (last - target > 10 * (midway - last))
    hopeless = (run.status == Status.BREAKDOWN) | ((run.status == Status.MAX_STEPS) & levelled)
    hopeless &= short_of(target, last)
    return jnp.where(hopeless, jnp.int32(Status.NOISE_TOO_SMALL), run.status)
