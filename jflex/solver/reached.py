"""What `gradient="auto"` differentiates: the minimiser if x has reached it, and else the steps.

The steps that find x need not find its derivative. They may end too soon, as when A is the identity
or x0 is the answer. Or they may go on so long that their path is chaotic.
"""

import dataclasses

import jax.numpy as jnp

from jflex.core.numerics import at_precision, norm
from jflex.core.solution import Solution, Status
from jflex.loop.implicit import as_minimiser, fixes_lam, obstacle_to_implicit
from jflex.methods.base import Iterate, Method
from jflex.methods.common import first_residual, synthesis_of
from jflex.methods.direct.method import is_direct
from jflex.methods.flexible.method import fits_normal_equations, is_flexible
from jflex.posing.problem import Problem
from jflex.priors.lp import Lp
from jflex.rules.base import Fixed, is_scheduled
from jflex.rules.stopping import StoppingRule
from jflex.search.chosen import SHORT


def minimiser_reached(
    method: Method, problem: Problem, stop: StoppingRule | None, solution: Solution
) -> Iterate | None:
    """As `as_minimiser`, for what the method minimises; or None if that is not known."""
    if is_flexible(method) and method.minimises is None:
        return _of_hybrid(method, problem, solution)
    if obstacle_to_implicit(method, problem.prior) or not fixes_lam(problem) or is_direct(method):
        return None
    strict = stop is None and not problem.rule.is_estimate()
    learned = not problem.prior.has_penalty() or getattr(method, "precondition", None) is not None
    believed = strict & (solution.status == Status.CONVERGED)
    chaotic = method.recycles and not (learned or is_scheduled(problem.rule))
    believed |= chaotic & (solution.steps > SHORT)
    return as_minimiser(problem, solution, exact=method.minimises == "exact", believed=believed)


def _of_hybrid(method: Method, problem: Problem, solution: Solution) -> Iterate:
    """The paper's hybrids minimise ‖Ax − b‖² + λ‖Ψ(x − x0)‖² in a subspace, which may come to hold
    the true minimiser. The steps give λ its derivative, which is right even then."""
    x0, A, b, whole = problem.x0, problem.A, first_residual(problem), problem.b
    if fits_normal_equations(method):
        back = (A @ synthesis_of(problem)).H
        A, b, whole = back @ A, back(b), back(whole)
    prior = at_precision(Lp(2, transform=problem.transform, smoothing=0), b.dtype)
    ridge = dataclasses.replace(problem, A=A, unweighted=A, weights=None, b=b, prior=prior)
    ridge = dataclasses.replace(ridge, x0=jnp.zeros_like(x0), rule=Fixed(solution.lam))
    step = dataclasses.replace(solution, x=solution.x - x0)
    ideal = as_minimiser(ridge, step, exact=False, believed=jnp.array(False), whole=whole)
    x = ideal.x + x0
    return Iterate(x, solution.lam, norm(problem.b - problem.A(x)), solved=ideal.solved)
