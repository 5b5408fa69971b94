"""Majorise-minimise on a small recycled subspace."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.inputs import as_count
from jflex.core.numerics import like, norm, times
from jflex.methods.base import Iterate, Minimiser, certified
from jflex.methods.common import choose_lam, first_lam, rule_state, target_of
from jflex.methods.diagonal import FitDiagonal
from jflex.methods.mmgks.circulant import Circulant
from jflex.methods.mmgks.majorant import Gradient, Majorant
from jflex.methods.mmgks.projection import for_rule, project, project_probe
from jflex.methods.mmgks.safeguard import advance
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import Carried, NullSpace, Objective
from jflex.posing.problem import Problem
from jflex.rules.stopping import SmallChange, StoppingRule


class _Constants(eqx.Module):
    null: NullSpace | None
    diagonal: FitDiagonal
    circulant: Circulant | None
    rounding: Array


class State(NamedTuple):
    subspace: Subspace
    probe: Subspace | None  # the same solve on random signs, for Hutchinson's trace
    fit_weights: Array | None
    lam: Array
    rule: PyTree
    constants: _Constants
    extra: PyTree  # what `_direction` keeps


class Majorising(Minimiser):
    """The step of MMGKS, which hybrid "W" shares. `memory` counts the past steps that it keeps."""

    memory: int = eqx.field(static=True)

    needs = ("weights",)
    recycles = takes_bounds = takes_noise = True
    fit_share: ClassVar[float] = 1  # of the fit's diagonal, in the preconditioner

    def default_stop(self, problem: Problem) -> StoppingRule:
        if problem.lam is None:
            return certified(problem, SmallChange(3e-4, patience=5))
        return super().default_stop(problem)

    def init(self, problem: Problem, capacity: int) -> tuple[State, Iterate]:
        objective = Objective.of(problem)
        point, lam = objective.start(), first_lam(problem)
        traces = problem.rule.needs_trace()
        probe = Subspace.at(point.over(0 * lam), self.memory) if traces else None
        preconditioner = FitDiagonal.of(objective), Circulant.of(objective)
        constants = _Constants(objective.null, *preconditioner, objective.rounding(point))
        subspace, fit_weights = Subspace.at(point, self.memory), objective.noise_weights(point.Au)
        rule, extra = rule_state(problem), self._first_extra(problem)
        state = State(subspace, probe, fit_weights, lam, rule, constants, extra)

        # u = 0 has no penalty, so it is the answer if it fits well enough and is allowed.
        fits = jnp.all(point.u == 0) & ~objective.A.adjoint(objective.b).any()
        fits |= norm(objective.b) <= (target_of(problem) if problem.noise is None else 0)
        solved = fits & ~objective.feasible(jnp.zeros_like(point.u)).any()
        return state, objective.report(point.over(like(~solved, lam)), solved=solved)

    def step(self, problem: Problem, state: State, k: Array) -> tuple[State, Iterate]:
        subspace, probe, fit_weights, lam, rule, constants, extra = state
        objective, point = Objective(problem, constants.null), subspace.iterate

        # Majorise the objective at the iterate.
        weights = objective.curvature(point.s, k, constants.rounding, eased=True)
        pull = objective.pull(objective.b - point.Au, fit_weights)
        if problem.lam is not None:
            lam = self._eased(problem, problem.lam, pull, times(weights, point.s), k)
        preconditioner = constants.diagonal, constants.circulant, self.fit_share
        majorant = Majorant.of(objective, fit_weights, weights, lam, *preconditioner)

        # Enlarge the subspace by the residual of the normal equations, and project onto it.
        gradient = majorant.gradient(point, pull)
        direction, extra = self._direction(majorant, point, gradient, extra, k)
        projection = project(majorant, subspace, objective.b, gradient, direction)
        probing = None if probe is None else project_probe(majorant, probe, projection.free)

        # Choose λ on the projected problem.
        if problem.lam is None:
            lam, rule = choose_lam(problem, for_rule(objective, projection, probing, k), rule)

        # Minimise, and compress the subspace to the latest steps.
        subspace = advance(majorant, subspace, projection, lam).renewed(objective, k)
        if probe is not None and probing is not None:
            probe = probe.advance(probing.basis, probing.solution(lam), probing.normal, 1)

        lam = lam if problem.lam is None else problem.lam
        point, fit_weights = subspace.iterate, objective.noise_weights(subspace.iterate.Au)
        rounding, gap = constants.rounding, projection.gap
        iterate = objective.report_smoothed(point, lam, rounding, gap, fit_weights)
        return State(subspace, probe, fit_weights, lam, rule, constants, extra), iterate

    def _first_extra(self, problem: Problem) -> PyTree:
        return None

    def _eased(self, problem: Problem, lam: Array, pull: Array, slope: Array, k: Array) -> Array:
        """The λ for step k, on the way to a fixed one."""
        return lam

    def _direction(
        self, majorant: Majorant, point: Carried, gradient: Gradient, extra: PyTree, k: Array
    ) -> tuple[Carried, PyTree]:
        return majorant.direction(gradient), extra


class MMGKS(Majorising):
    """Majorise-minimise in a generalised Krylov subspace of fixed size.

    Each step replaces the penalty by a quadratic that lies above it, and minimises over the
    iterate, the last few steps and the preconditioned gradient. It converges to the minimiser
    of ‖Ax − b‖² + λ · penalty, smoothed as the prior says. It takes any prior, rule for λ, noise
    model and bounds, and its memory does not grow with the steps.

    The method is that of Lanza and others (2015) and Huang and others (2017). Their subspace grows
    at every step; keeping only the latest steps follows Chouzenoux, Idier and Moussaoui (2011).

    Args:
        memory: How many past steps the subspace keeps. With fewer, a step costs less and a
            hard problem needs more of them.
    """

    def __init__(self, *, memory: int = 5) -> None:
        self.memory = as_count("memory", memory)
