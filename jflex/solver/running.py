"""Run a posed problem: with one method, with two in a race, or with a direct solve to finish."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.mesh import varying
from jflex.core.numerics import at_precision, eps, held_constant, norm
from jflex.core.solution import Solution, Status
from jflex.core.tracing import as_constant
from jflex.loop.implicit import as_minimiser, obstacle_to_implicit, require_minimiser
from jflex.loop.phases import Phases
from jflex.loop.run import Loop
from jflex.methods.base import Method
from jflex.methods.direct.method import Direct
from jflex.posing.problem import Problem, at_stage, within_bounds
from jflex.priors.lp import Lp
from jflex.rules.stopping import StoppingRule
from jflex.search.chosen import SHORT, verdict_on
from jflex.search.continuation import Continuation
from jflex.search.curve import LEVELS
from jflex.search.held_out import Validation
from jflex.search.race import Entry
from jflex.search.trials import Trials
from jflex.solver.reached import minimiser_reached


class Outcome(NamedTuple):
    """A solution, and what its message needs to know."""

    solution: Solution
    symptom: Array  # of a poor fit
    undecided: Array
    minimised: Array  # whether the method was one that converges to the minimiser


class Runner(NamedTuple):
    """A problem, with the options of `solve` that say how to run it."""

    problem: Problem
    search: Validation | None
    stop: StoppingRule | None  # None lets the method choose
    gradient: str
    keep_basis: bool
    keep_scores: bool
    options: dict[str, Any]  # of the `Loop`

    def run(self, method: Method) -> Outcome:
        return self._run(method, None)[0]

    def race(self, hybrid: Method, minimiser: Method) -> Outcome:
        """The outcome of the method whose trials predict the held-out data better. The minimiser
        costs more, so it runs second, and gives up once it has lost."""
        first, phases, search = self._run(hybrid, None)
        trials = cast(Trials, phases)
        entries = jax.vmap(lambda x: trials.entry(x, trials.predicted(x)))(search.best)
        second, phases, found = self._run(minimiser, held_constant(entries))
        wins = cast(Continuation, phases).wins(found)
        return jax.tree.map(functools.partial(jnp.where, wins), second, first)

    def finished(self, outcome: Outcome) -> Outcome:
        """For a small dense ridge problem that a Krylov method has ended by itself: its outcome, or
        the direct solution if rounding has kept that method from the minimum."""
        problem, old = self.problem, outcome.solution
        prior, start = Lp(2, transform=problem.transform), jax.lax.stop_gradient(old.x)
        ridge = dataclasses.replace(problem, prior=at_precision(prior, start.dtype), x0=start)
        runner = self._replace(problem=ridge, options=self.options | {"progress": False})
        new = runner.run(Direct(2)).solution

        def size(x: Array, b: Array) -> Array:  # the root of the objective
            rough = jnp.sqrt(old.lam) * norm(problem.transform(x))
            return jax.lax.stop_gradient(norm(jnp.stack([norm(problem.A(x) - b), rough])))

        excess = size(new.x - old.x, 0 * problem.b)
        short = excess > 1e-3 * size(new.x, problem.b) + 16 * eps(excess) * norm(problem.b)
        short &= (old.status == Status.CONVERGED) | (old.status == Status.BREAKDOWN)
        last = short & (jnp.arange(1, problem.max_steps + 1, dtype=old.steps.dtype) >= old.steps)
        history = jax.tree.map(lambda *a: jax.vmap(jnp.where)(last, *a), new.history, old.history)
        new = jax.tree.map(functools.partial(jnp.where, short), new, old)
        return outcome._replace(solution=dataclasses.replace(new, steps=old.steps, history=history))

    def _run(self, method: Method, rival: Entry | None) -> tuple[Outcome, Phases, PyTree]:
        """The outcome, with the phases that led to it and what their search found."""
        differentiable = self.problem.differentiable
        phases, gradient = self._planned(method, rival)
        if gradient == "implicit":
            name = type(self.problem.rule).__name__
            require_minimiser(method, phases.concluded(phases.first()[1]), name)
        loop = Loop(method, phases, self.stop, **self.options)
        implicit = differentiable and gradient == "implicit"
        unrolled = differentiable and gradient in ("unrolled", "auto")
        solution, search = as_constant(lambda: loop.solve(self.keep_basis, unrolled), implicit)
        problem = phases.concluded(search)
        if implicit:
            ideal = as_minimiser(problem, solution, exact=method.minimises == "exact")
            solution = loop.with_slopes(solution, ideal, 1)
        elif differentiable and gradient == "auto":
            reached = minimiser_reached(method, problem, self.stop, solution)
            solution = loop.with_slopes(solution, reached, solution.steps) if reached else solution
        symptom = as_constant(lambda: verdict_on(problem, solution), differentiable)
        minimised = jnp.array(method.minimises is not None)
        if self.keep_scores:  # in one length, whichever method wins a race
            rows = jnp.arange(max(len(LEVELS), problem.max_steps), dtype=jnp.int32)
            scores = held_constant(cast(Trials, phases).scores(search))
            scores = jax.tree.map(lambda a: a.take(rows, mode="clip"), scores)
            solution = dataclasses.replace(solution, scores=scores)
        return Outcome(solution, symptom, phases.is_undecided(search), minimised), phases, search

    def _planned(self, method: Method, rival: Entry | None) -> tuple[Phases, str]:
        """The phases of the solve, and its kind of gradient. "auto" leaves that to where x ends."""
        problem, search, gradient, start = self.problem, self.search, self.gradient, None
        if search is None:
            rule = at_precision(problem.rule.prepared_for(problem, method), problem.b.dtype)
            problem = dataclasses.replace(problem, rule=varying(rule, problem.b))
            search, start = rule.validation(), rule.starting_point()
        if start is not None:
            start = within_bounds(problem, start)
            problem = at_stage(dataclasses.replace(problem, x0=start, warm_start=True), cold=True)
        if gradient == "auto":
            resumes = start is not None or (search is not None and problem.max_steps > SHORT)
            known = resumes and not obstacle_to_implicit(method, problem.prior)
            gradient = "implicit" if known else "auto"
        if search is None:
            return Phases(problem), gradient
        # The steps of a trial are not differentiated, so an unrolled solve cannot build on them.
        return search.phases(problem, method, gradient == "implicit", rival), gradient
