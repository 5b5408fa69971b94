"""Which method solves a problem."""

from typing import Any, NamedTuple, Self

import numpy as np

from jflex.core.inputs import Shape, is_readable
from jflex.methods.admm.method import ADMM, obstacle_to_admm
from jflex.methods.base import Method
from jflex.methods.denoising.method import PlugAndPlay, is_plug_and_play
from jflex.methods.direct.method import Direct, is_small_and_dense
from jflex.methods.flexible.method import FLSQR
from jflex.methods.mmgks.method import MMGKS
from jflex.methods.proximal import FISTA
from jflex.operators.base import Operator
from jflex.operators.probing import only_samples
from jflex.posing.problem import Problem, has_inverse
from jflex.priors.base import Prior, gives, transform_of
from jflex.priors.denoising.denoiser import is_denoiser
from jflex.priors.lp import is_ridge, plain_power
from jflex.rules.base import Rule, is_scheduled
from jflex.search.chosen import SHORT
from jflex.search.held_out import Validation

# With few data a product is so cheap that a growing basis would take most of the time, above all in
# a batch. So there the default's hybrid restarts.
_FEW_DATA, _FEW_DIRECTIONS = 2000, 16
_TAKERS = {"weights": "method=jflex.MMGKS() or FLSQR()", "prox": "method=jflex.FISTA() or ADMM()"}


class Known(NamedTuple):
    """Facts about a problem that depend on its numbers. They are read before `jit`, inside which
    those numbers are traced. A change in one compiles the solve anew, so the last two are noted
    only where `method=None` will ask for them."""

    convex: bool
    leaves_some_free: bool
    power: int | None = None  # 1 or 2 for such a penalty on a small dense problem
    ridge: bool = False  # whether the paper's hybrid converges to the minimiser

    @classmethod
    def of(
        cls, A: Operator, prior: Prior, method: Method | None, rule: Rule | None, x0: Any
    ) -> Self:
        known = cls(prior.is_convex(), prior.leaves_some_free())
        small = is_small_and_dense(A)
        if method is not None or not (small or rule is None):
            return known
        power = plain_power(prior) if small else None
        return known._replace(power=power, ridge=hybrid_minimises(prior, rule, x0))


def hybrid_minimises(prior: Prior, rule: Rule | None, x0: Any) -> bool:
    """Whether the paper's penalty, λ‖Ψ(x − x0)‖², is known to be the objective's own."""
    lam = None if rule is None else rule.fixed_lam()
    vanishes = lam is not None and is_readable(lam) and not np.any(lam)
    return vanishes or (is_ridge(prior) and x0 is None)


def _suits_flexible(prior: Prior, shape: Shape, noise: Any, bounds: Any) -> bool:
    """Whether the paper's hybrids can serve these choices, for an x of this shape."""
    plain = noise is None and bounds is None and not prior.needs_minimiser()
    plain &= gives(prior, "weights")
    return plain and not prior.leaves_some_free() and transform_of(prior).is_invertible(shape)


def will_minimise(
    method: Method | None, prior: Prior, shape: Shape, noise: Any, bounds: Any
) -> bool:
    """Whether this method, or else the default one, is sure to converge to a minimiser."""
    if method is None:
        return not _suits_flexible(prior, shape, noise, bounds)
    return method.minimises is not None


def default_methods(
    problem: Problem, known: Known, search: Validation | None, keep_basis: bool
) -> tuple[Method, ...]:
    """What `method=None` means: one method, or two between which held-out data are to choose."""
    prior, shape = problem.prior, problem.x0.shape
    may_switch = search is not None and prior.has_penalty() and not keep_basis

    def suits_direct() -> bool:
        plain = problem.b.dtype.kind != "c" and problem.transform.is_identity()
        solvable = known.power == 2 or (known.power == 1 and plain)
        constant = problem.lam is not None and not is_scheduled(problem.rule)
        return solvable and constant and problem.noise is None

    def admm_is_faster() -> bool:
        # Where Ψ has an inverse, MMGKS works on the coefficients and wins.
        return known.convex and not has_inverse(problem) and not obstacle_to_admm(problem)

    if is_denoiser(prior):
        return (PlugAndPlay(),)
    if gives(prior, "prox") and not gives(prior, "weights"):
        return (FISTA() if obstacle_to_admm(problem) else ADMM(),)
    if _suits_flexible(prior, shape, problem.noise, problem.bounds) and not known.leaves_some_free:
        # On a mask, an FFT or the identity, one Krylov step returns the data.
        if may_switch and only_samples(problem.unweighted, problem.x0):
            return (MMGKS(memory=1),)
        if search is not None and search.across is not None:  # only a minimiser has a λ to share
            return (FLSQR(hybrid="W"),)
        if may_switch and not known.ridge and problem.max_steps > SHORT:
            memory = _FEW_DIRECTIONS if problem.b.size < _FEW_DATA else None
            return FLSQR(memory=memory), FLSQR(hybrid="W")
        return (FLSQR(),)
    if suits_direct():
        return (Direct(known.power or 0),)
    return (ADMM() if admm_is_faster() else MMGKS(memory=1),)


def require_suitable(method: Method, problem: Problem, known: Known) -> None:
    """Raise unless the method can serve the problem's bounds, noise model and prior."""
    name, noise = f"method={type(method).__name__}", problem.noise
    if is_denoiser(problem.prior) and not is_plug_and_play(method):
        raise ValueError(
            f"{name} cannot serve prior=Denoiser, which has no penalty to minimise and is itself "
            "the preconditioner. Leave method out."
        )
    if method.needs and not any(gives(problem.prior, what) for what in method.needs):
        lacks = " or ".join(method.needs).replace("prox", "proximal map (prox)")
        cures = [f"Define its {' or '.join(method.needs)}"]
        cures += [f"use {others}" for what, others in _TAKERS.items() if gives(problem.prior, what)]
        raise ValueError(
            f"{name} cannot run, since prior={type(problem.prior).__name__} has no {lacks}. "
            f"{', or '.join(cures)}."
        )
    if problem.bounds is not None and not method.takes_bounds:
        cause = f"{name} cannot keep x within bounds. Use"
    elif noise is not None and not method.takes_noise:
        cause = f"{name} cannot renew its weights as noise={type(noise).__name__} needs. Use"
    elif problem.prior.needs_minimiser() and method.minimises is None:
        cause = f"{name} never weighs the penalty itself, so it cannot serve this prior. Use"
    elif known.leaves_some_free and method.inverts_weights:
        cause = (
            f"The prior's scale holds zeros, but {name} divides by it. Use a small positive value "
            "for coefficients that should go free, or"
        )
    else:
        return method.check(problem)
    flexible = ", or jflex.FLSQR(hybrid='W')" if problem.transform.is_identity() else ""
    raise ValueError(f"{cause} method=jflex.MMGKS(){flexible}.")
