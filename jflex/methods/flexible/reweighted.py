"""Hybrid "W": a flexible method whose projected penalty is the reweighted one.

That penalty is from Gazzola, Nagy and Sabaté Landman (2021). Here v is the gradient of the whole
objective, and each step restarts from x and the steps before. This is the subspace of MMGKS, so
the step is that method's, with directions and a path that suit a sparse x.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.numerics import divide, like, normalise
from jflex.core.solution import Decomposition
from jflex.krylov.basis import factorised
from jflex.methods.base import Iterate
from jflex.methods.mmgks.majorant import Gradient, Majorant
from jflex.methods.mmgks.method import Majorising, State
from jflex.methods.objective import Carried, Objective
from jflex.methods.preconditioner import Preconditioner, first_state, preconditioned
from jflex.posing.problem import Problem
from jflex.priors.power import sharpened

_MOST_DIRECTIONS = 8  # more save no products, and a step's work grows as their square
# A cold solve may begin at this multiple of λ, which shrinks by the second number at each step. So
# it has its own λ after about 20 steps, which is when the prior has its own smoothing.
_HIGHEST, _SHRINKAGE = 128, 0.8
# Under a blur, the default smoothing moves the ℓ1 minimiser by up to a few percent. This share of
# it costs hardly a step more. A λ that trials chose is too rough to need it.
_SHARPER = 1 / 20


class ReweightedHybrid(Majorising):
    """Its `memory` counts past steps, beside which it stores x and the new direction."""

    precondition: Preconditioner | None

    # z = L⁻²v lets large coefficients grow while small ones stay. A little of the fit's diagonal
    # is added to λL², which keeps z finite for free coefficients and makes units irrelevant.
    fit_share = 1 / 8

    @classmethod
    def holding(cls, directions: int | None, precondition: Preconditioner | None) -> Self:
        return cls(min(directions or 3, _MOST_DIRECTIONS) - 2, precondition)

    def check(self, problem: Problem) -> None:
        if problem.bounds is not None and not problem.transform.is_identity():
            raise ValueError(
                "bounds are on x, but hybrid='W' works on its "
                f"{type(problem.transform).__name__} coefficients. Use method=jflex.MMGKS()."
            )

    def step(self, problem: Problem, state: State, k: Array) -> tuple[State, Iterate]:
        if not problem.rule.is_estimate():
            problem = dataclasses.replace(problem, prior=sharpened(problem.prior, _SHARPER))
        return super().step(problem, state, k)

    def _first_extra(self, problem: Problem) -> PyTree:
        return first_state(self.precondition, problem)

    def _eased(self, problem: Problem, lam: Array, pull: Array, slope: Array, k: Array) -> Array:
        """Coefficients come in from the largest down, as λ falls (Wright, Nowak and Figueiredo,
        2009). At the minimiser the data's pull is λ times the penalty's slope, so half of their
        ratio is below λ, and has no effect."""
        if not problem.stage.cold or problem.rule.is_estimate() or problem.bounds is not None:
            return lam
        ratio = divide(jnp.abs(pull).max(), jnp.abs(slope).max())
        return jnp.maximum(lam, jnp.minimum(ratio / 2, lam * _HIGHEST * _SHRINKAGE ** like(k, lam)))

    def _direction(
        self, majorant: Majorant, point: Carried, gradient: Gradient, extra: PyTree, k: Array
    ) -> tuple[Carried, PyTree]:
        if self.precondition is None:
            return super()._direction(majorant, point, gradient, extra, k)
        objective, problem = majorant.objective, majorant.objective.problem
        v = problem.transform.adjoint_to(normalise(gradient.descent)[0], problem.x0.shape)
        x, residual = objective.to_x(point.u), objective.b - point.Au
        z, extra = preconditioned(
            self.precondition, problem, extra, v=v, x=x, residual=residual, step=k
        )
        if gradient.free is not None:
            z = jnp.where(gradient.free, z, 0)
        return objective.carry(normalise(z)[0]), extra

    def decomposition(self, problem: Problem, state: State, steps: Array) -> Decomposition:
        """For the directions that the next step would keep: x − x0, and the latest steps."""
        objective, subspace = Objective(problem, None), state.subspace
        start = objective.carry(objective.from_x(problem.x0))
        moved = subspace.iterate.plus(like(-1, state.lam), start)
        kept = jax.tree.map(lambda *parts: jnp.stack(parts), moved, *subspace.steps)

        def columns(rows: Array) -> Array:
            return rows.reshape(len(rows), -1).T

        U, M = factorised(columns(jnp.concatenate([(problem.b - start.Au)[None], kept.Au])))
        V, T = factorised(columns(jax.vmap(problem.A.adjoint)(U.T.reshape(-1, *problem.b.shape))))
        Z = columns(jax.vmap(objective.step_in_x)(kept.u))
        return Decomposition(Z, V, U=U, M=M[:, 1:], T=T)
