"""The alternating direction method of multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, eps, norm, square_root
from jflex.methods.admm.grid import Grid, coupled_axes
from jflex.methods.admm.split import Split, penalties_for, stiffened
from jflex.methods.admm.start import start_of
from jflex.methods.base import Iterate, Minimiser
from jflex.methods.common import first_lam
from jflex.methods.fit_weights import FitWeights
from jflex.posing.problem import Problem, root_weights, within_bounds
from jflex.priors.base import evaluate, gives

# Over-relaxation. Any factor below 2 converges, and Boyd and others advise 1.5 to 1.8. The fit
# takes less, because a noise model would compute its next weights from the overshoot.
_RELAXATION, _FIT_RELAXATION = 1.7, 1.3


class _State(NamedTuple):
    x: Array
    Ax: Array  # without the weights
    fit: Split | None  # of Ax, unless the fit itself is diagonal in Fourier space
    penalty: Split  # of Ψx. Its ρ and multiplier are over λ, so they hold good when λ changes
    box: Split | None  # of x, if it has bounds
    weights: FitWeights
    grid: Grid
    rounding: Array  # the norm of a Ψx that is lost in rounding


class ADMM(Minimiser):
    """The alternating direction method of multipliers, for a `Blur` whose boundary is periodic or
    unknown. It reaches the minimiser that `MMGKS` does, in steps that cost less than half as much.

    It follows Boyd and others (2011), and splits off Ax as Almeida and Figueiredo (2013) do. So
    weights, a noise model and bounds each need only a proximal map, entry by entry, and the update
    of x is a division in Fourier space. It sets its penalty parameters anew at each step.

    x must be real, and `lam` a number or None. It takes any prior on x itself, or on its
    `Gradient`, Hessian, `DCT` or orthogonal `Wavelet`. If that prior is not convex, prefer `MMGKS`,
    whose objective falls at every step. It calls the `prox` of a prior that has no weights.
    """

    takes_bounds = takes_noise = True
    creeps, needs = False, ("weights", "prox")

    def check(self, problem: Problem) -> None:
        if cause := obstacle_to_admm(problem):
            raise ValueError(f"method=ADMM {cause}. Use method=jflex.MMGKS(), or leave it out.")

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        transform = problem.transform
        grid = Grid.of(problem, transform)
        x = start_of(problem, grid)
        Ax, box = grid.blur(x, problem.b.shape), None if problem.bounds is None else Split.at(x)
        rounding = eps(x) * norm(x) * jnp.sqrt(grid.roughest)
        even = problem.weights is None and problem.noise is None and Ax.shape == grid.shape
        fit, weights = None if even else Split.at(Ax), FitWeights.at_first(problem)
        penalty = Split.at(s := transform(x))
        if not gives(problem.prior, "weights"):  # its steps read the curvature off the multiplier
            penalty = Split(s, s * evaluate(problem.prior.curvature, s, jnp.int32(0)))
        state = _State(x, Ax, fit, penalty, box, weights, grid, rounding)
        return state, _report(problem, state, x)

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        x, Ax, fit, penalty, box, weights, grid, rounding = state
        prior, root, lam = problem.prior, root_weights(problem), first_lam(problem)

        # Majorise the fit and the penalty at x, which makes both proximal maps linear.
        transform, weights = problem.transform, weights.renewed(problem, root * Ax, k)
        s = transform(x)
        if weighted := gives(prior, "weights"):
            curvature = evaluate(prior.curvature, s, k, least=rounding)
        else:  # the prior's own map serves, and a typical curvature is needed only for ρ
            curvature = jnp.where((ratio := divide(norm(penalty.y), norm(s))) > 0, ratio, 1)
        mu, rho, sigma = penalties_for(weights.typical, s, curvature, lam, grid)

        def shrunk(v: Array) -> Array:
            return rho * v / (rho + curvature) if weighted else prior.prox(v, 0.5 / rho)

        # Update each split variable, and its multiplier.
        if fit is None:
            mu, on_Ax = weights.typical, problem.b - Ax
        else:
            fit = fit.updated(Ax, mu, lambda v: weights.prox(problem, v, mu), _FIT_RELAXATION)
            on_Ax = fit.force(Ax, mu)
        penalty = penalty.updated(s, rho, shrunk, _RELAXATION)
        force = lam * transform.adjoint_to(penalty.force(s, rho), x.shape)
        spectrum = lam * rho * grid.roughness
        if box is not None and (bounds := problem.bounds) is not None:
            sigma = stiffened(sigma, box, problem.stage.searching)
            box = box.updated(x, sigma, lambda v: jnp.clip(v, *bounds), _RELAXATION)
            force, spectrum = force + box.force(x, sigma), spectrum + sigma

        # Update x.
        dx, dAx = grid.solve(on_Ax, force, mu, spectrum)
        state = _State(x + dx, Ax + dAx, fit, penalty, box, weights, grid, rounding)
        # Report the bounded copy of x. Clipping x itself would add light wherever it is still out
        # of bounds.
        return state, _report(problem, state, state.x if box is None else box.aim(state.x, sigma))


def obstacle_to_admm(problem: Problem) -> str:
    """Why ADMM cannot solve this problem, or nothing."""
    transform = problem.transform
    if problem.lam is None:
        return "has no projected problem for a rule to choose from, so lam must be a number or None"
    if jnp.iscomplexobj(problem.x0):
        return "needs a real x, but b, A, x0 or the transform is complex"
    match coupled_axes(problem, transform):
        case None, _:
            return "solves with FFTs, so A must be a Blur with boundary='periodic' or 'unknown'"
        case _, None:
            return f"needs the spectrum of the prior's {type(transform).__name__}, which has none"
        case blurred, rough if len({*blurred, *rough}) > 3:
            return "has no FFT for an A and a prior that together reach along more than three axes"
    return ""


def _report(problem: Problem, state: _State, x: Array) -> Iterate:
    x = within_bounds(problem, x)
    residual = square_root(state.weights.values) * (problem.b - root_weights(problem) * state.Ax)
    return Iterate(x, first_lam(problem), norm(residual))
