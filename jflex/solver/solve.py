"""`solve`: check the arguments, and hand them to the compiled part."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.findings import OfWildData
from jflex.core.inputs import as_array, as_choice, as_count, as_nonnegative, is_readable, is_traced
from jflex.core.shapes import fit_shape
from jflex.core.solution import Solution, Status, with_advice
from jflex.methods.base import Method
from jflex.methods.common import on_region
from jflex.methods.flexible.method import FLSQR, is_flexible
from jflex.noise.base import NoiseModel
from jflex.operators.adapters.convert import operator_for
from jflex.operators.base import Operator
from jflex.posing.data import as_bounds, as_weights, check_data, in_simplest_form, unmask
from jflex.priors.base import Prior
from jflex.priors.denoising.denoiser import is_denoiser
from jflex.priors.lp import Lp
from jflex.rules.base import Fixed, Rule, Schedule
from jflex.rules.stopping import Never, SmallResidual, StoppingRule
from jflex.search.held_out import HeldOut, Validation
from jflex.solver.calling import call_compiled, devices_sharing
from jflex.solver.choice import Known, hybrid_minimises, will_minimise
from jflex.solver.compiled import solve_checked

_MAX_STEPS = 100
_FAULTS_OF_ANY_MODEL = (
    "if b holds something that A cannot make, such as a baseline, subtract it or add it to A",
    "if the prior or the bounds rule out the true x, choose others",
)


def solve(
    A: Any,
    b: ArrayLike,
    *,
    prior: Prior | None = None,
    method: Method | None = None,
    lam: ArrayLike | Rule | None = None,
    stop: StoppingRule | str | None = "auto",
    max_steps: int = _MAX_STEPS,
    x0: ArrayLike | None = None,
    x_true: ArrayLike | None = None,
    gradient: str = "auto",
    keep_basis: bool = False,
    progress: bool = False,
    weights: ArrayLike | None = None,
    noise: NoiseModel | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    keep_scores: bool = False,
    keep_iterates: bool = False,
) -> Solution:
    """Recover x from b = Ax + e, by way of min ‖Ax − b‖² + λ‖Ψx‖ₚᵖ.

    It compiles itself, and works inside `jit`, `vmap`, `scan` and `grad`. What `method=None`,
    `lam=None` and `stop="auto"` choose may improve between releases; name a choice to pin it.

    Args:
        A: An operator, or anything that `as_operator` takes.
        b: The data, in `A.out_shape`. Its precision is the precision of the solve.
        prior: The penalty. None is `Lp(1)`.
        method: None chooses. With `lam=None`, held-out data decide between the paper's hybrid,
            `FLSQR()`, and the minimiser, `FLSQR(hybrid="W")`. With a number or another rule it is
            `FLSQR()`, whose x is not the minimiser. Where the paper's hybrid cannot serve the
            prior, noise or bounds, a small dense problem is solved directly, total variation
            under a `Blur` by `ADMM()`, and any other by `MMGKS(memory=1)`. A `Denoiser` has a
            method of its own.
        lam: A number, a rule, or None for `HeldOut()`, which needs no knowledge of the noise.
            An array gives a λ for each step. Its length is then the default of `max_steps`, and
            `stop="auto"` takes them all.
        stop: A stopping rule, "auto" for one that suits the method and the rule for λ, or None
            to take all `max_steps`.
        max_steps: The most steps to take. A step is one product with A and one with Aᴴ.
        x0: Where to start. The default is zero. Hybrids "I" and "R" penalise x − x0 and not
            x, so with them x0 is also what the solution is drawn towards.
        x_true: The exact solution, to fill `history.error`. Under an unknown boundary, the
            frame alone will do.
        gradient: "unrolled" is exact reverse mode through every step, in memory linear in the
            steps. "plain" is JAX's own differentiation, for forward mode and higher orders.
            "implicit" differentiates the minimiser, in memory independent of the steps.
            "auto" is "implicit" if x has reached a minimiser, and else "unrolled". With `lam=None`,
            a minimiser and over 32 steps it is always "implicit". Only then, or under "implicit",
            does the solve go on from its trial's x.
        keep_basis: Whether to return the flexible decomposition as `basis`.
        progress: Whether to show a progress bar.
        weights: w, for the fit Σ wᵢ |Ax − b|ᵢ², in a shape that broadcasts to b. Booleans will do.
            Where w is 0, or b is a masked array and masked, b is ignored and may be NaN. Every
            residual norm and noise norm is then the weighted one, and only the other data count.
        noise: None for white noise, or `Outliers()`, `Poisson(...)` or your own `NoiseModel`.
        bounds: (lower, upper), each None, a number or an array that broadcasts to a real x. Every
            iterate obeys them exactly, and an x0 outside them is moved onto them.
        keep_scores: Whether to return the validation curve of `HeldOut` as `scores`.
        keep_iterates: Whether to return x after each step, as `history.x`.
    """
    b, kept = unmask("b", b)
    weights = as_weights(weights, kept, b.shape)
    x0 = None if x0 is None else as_array("x0", x0)
    bare = not isinstance(A, Operator)
    A = operator_for(A, b.shape, None if x0 is None else x0.shape)
    b = fit_shape("b", b, A.out_shape, "output", matrix=bare)
    check_choices(prior, method, noise)
    if is_denoiser(prior) and method == FLSQR():  # its own method is a flexible one already
        method = None
    # A preconditioner is shown the residual, which must have the shape of the caller's b.
    shows_residual = getattr(method, "precondition", None) is not None
    A, b, noise = in_simplest_form(A, b, noise, keep_shape=shows_residual)
    weights = None if weights is None else weights.reshape(b.shape)
    weights = as_weights(weights, A.data_mask(), b.shape)
    check_data(A, b, weights, noise)
    bounds = as_bounds(bounds, A.in_shape)
    x0 = None if x0 is None else fit_shape("x0", x0, A.in_shape, "input")
    x_true = None if x_true is None else on_region(A, x_true)

    max_steps, stop = as_count("max_steps", max_steps), _as_stop(stop, lam)
    if type(lam) in (list, tuple) or getattr(lam, "ndim", 0) > 0:  # a Validation is a tuple too
        lam = _as_schedule(lam, max_steps)
        max_steps, stop = len(lam.lams), Never() if stop == "auto" else stop
    rule, search = rule_or_search(lam)
    if keep_scores and search is None:
        raise ValueError("keep_scores=True has none to keep unless lam is None or a HeldOut.")
    if keep_iterates and gradient == "implicit":
        raise ValueError(
            "gradient='implicit' knows the derivative of the minimiser alone, and not of the "
            "iterates that keep_iterates=True returns. Leave gradient out."
        )
    prior = _default_prior(jax.enable_x64.value) if prior is None else prior
    causes, packed = _causes(A, b, noise), A.packed() if noise is None else None
    minimises = will_minimise(method, prior, A.in_shape, noise, bounds)
    if packed is not None and minimises and not shows_residual:
        A, b, weights = packed, packed.pack(b), packed.pack(weights)

    solution, symptom, _, minimised = call_compiled(
        solve_checked,
        *(A, prior, method, rule, search, stop, b, x0, x_true, weights, noise, bounds),
        known=Known.of(A, prior, method, rule, x0),
        devices=devices_sharing((A, b, x0)),
        max_steps=max_steps,
        gradient=as_choice("gradient", gradient, ("auto", "unrolled", "plain", "implicit")),
        keep_basis=bool(keep_basis),
        keep_scores=bool(keep_scores),
        keep_iterates=bool(keep_iterates),
        progress=bool(progress),
    )
    note = ""
    ours = method is None or is_flexible(method)
    if ours and not minimises and not hybrid_minimises(prior, rule, x0):
        note = _note_on_hybrid(minimised, chosen=method is None and rule is None)
    return with_advice(solution, _cures(b), causes, symptom, note)


@functools.cache
def _default_prior(double: bool) -> Prior:
    """`Lp(1)`, on the host. Making it anew would take a fifth of a small solve's time."""
    return jax.device_get(Lp(1))


def _note_on_hybrid(minimised: Array, *, chosen: bool) -> str:
    """What the message says of an x that the paper's hybrid may have made."""
    cure = "For that, pass method=jflex.FLSQR(hybrid='W')."
    if chosen and is_traced(minimised):  # its value cannot outlive the trace
        return f"x may be the paper's hybrid iterate, and not the minimiser. {cure}"
    if chosen and np.all(jax.device_get(minimised)):
        return ""
    return f"x is the paper's hybrid iterate, not the minimiser of the objective. {cure}"


def _cures(b: Array) -> dict[Status, str]:
    """The advice that ends the message for each status, leaving out what is already in use."""
    return {
        Status.NOISE_TOO_SMALL: "Give a larger noise norm, or use lam=None.",
        Status.NONFINITE: "Or use float64." if np.finfo(b.dtype).bits == 32 else "",
    }


def _causes(A: Operator, b: Array, noise: NoiseModel | None) -> tuple[str, ...]:
    """The likely causes of a poor fit, each with its cure."""
    own, wild = A.likely_faults(), ["if you know of data that are bad, give them weights of 0"]
    if noise is None and own and b.ndim > 1 and b.dtype.kind != "c":  # a picture or a scan
        wild.insert(0, "if they count photons that x emits, pass noise=jflex.Poisson()")
    if noise is None:
        wild.insert(0, "if a few data are wild, pass noise=jflex.Outliers()")
    return *(own or _FAULTS_OF_ANY_MODEL), *map(OfWildData, wild)


def check_choices(prior: Any, method: Any, noise: Any) -> None:
    """Raise unless each is None, or of its kind."""
    _require("noise", noise, NoiseModel, "None, or a model such as jflex.Poisson() or Outliers()")
    _require("prior", prior, Prior, "a prior such as jflex.Lp(1, transform=jflex.Wavelet())")
    _require("method", method, Method, "a method such as jflex.FLSQR()")


def rule_or_search(lam: Any) -> tuple[Rule | None, Validation | None]:
    """The rule that `solve`'s `lam` stands for, or else the search. The other is None."""
    if isinstance(lam, Validation):
        return None, lam
    if lam is not None and not isinstance(lam, str | type | eqx.Module):
        return Fixed(as_nonnegative("lam", lam)), None
    _require("lam", lam, Rule, "a number, None, or a rule such as jflex.Discrepancy(noise_norm)")
    rule = HeldOut() if lam is None else cast(Rule, lam)
    return (rule, None) if (search := rule.validation()) is None else (None, search)


def _as_schedule(lam: Any, max_steps: int) -> Schedule:
    lams = as_array("lam", lam)
    if lams.ndim > 1 or not lams.size or max_steps not in (len(lams), _MAX_STEPS):
        raise ValueError(
            f"lam has shape {lams.shape}, but must be one number, or one for each of "
            f"max_steps={max_steps}. To solve once for each of several, use jax.vmap."
        )
    if lams.dtype.kind == "c" or (is_readable(lams) and np.any(np.asarray(lams) < 0)):
        raise ValueError("lam has entries that are negative or complex. Each must be 0 or more.")
    return Schedule(lams)


def _as_stop(stop: Any, lam: Any) -> StoppingRule | str:
    if isinstance(stop, str) and stop == "auto":
        return "auto"
    _require("stop", stop, StoppingRule, "'auto', None, or a rule such as jflex.SmallChange(1e-3)")
    has_target = isinstance(lam, Rule) and lam.has_target()
    if isinstance(stop, SmallResidual) and stop.residual_norm is None and not has_target:
        raise ValueError(
            "stop=SmallResidual() has nothing to compare with, since lam has no target. "
            "Pass SmallResidual(residual_norm), or lam=Discrepancy(noise_norm)."
        )
    return Never() if stop is None else stop


def _require(name: str, value: Any, kind: type, wanted: str) -> None:
    if value is None or isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}(...).")
    raise TypeError(f"{name} is {value!r}, which solve cannot use. Pass {wanted}.")
