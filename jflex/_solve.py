"""`solve`: check the arguments, fill in the defaults and compile."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jflex._compile import call_compiled
from jflex._implicit import attach_derivatives, require_minimiser, without_derivatives
from jflex._inputs import as_array, as_choice, as_count, as_nonnegative, fit_shape
from jflex._numerics import at_precision, divide, inner, like, normalise, split_parts, varying
from jflex._run import run_method
from jflex._sharding import devices_sharing
from jflex._solution import Solution, Status, with_advice
from jflex.methods.base import Method, Problem
from jflex.methods.flexible import FLSQR
from jflex.methods.mmgks import MMGKS
from jflex.operators.base import Operator, RealParts, prepared, result_dtype
from jflex.operators.convert import operator_for
from jflex.priors.base import Prior, transform_of
from jflex.priors.lp import Lp
from jflex.rules.base import Fixed, Rule
from jflex.rules.optimal import Optimal
from jflex.rules.stopping import Never, SmallResidual, StoppingRule


def solve(
    A: Any,
    b: ArrayLike,
    *,
    prior: Prior | None = None,
    method: Method | None = None,
    lam: ArrayLike | Rule | None = None,
    stop: StoppingRule | str | None = "auto",
    max_steps: int = 100,
    x0: ArrayLike | None = None,
    x_true: ArrayLike | None = None,
    gradient: str = "unrolled",
    keep_basis: bool = False,
    progress: bool = False,
) -> Solution:
    """Recover x from b = Ax + e, by way of min ‖Ax − b‖² + λ‖Ψx‖ₚᵖ.

    It compiles itself, and works inside `jit`, `vmap`, `scan` and `grad`. What `method=None`,
    `lam=None` and `stop="auto"` choose may improve between releases; name a choice to pin it.

    Args:
        A: An operator, or anything that `as_operator` takes.
        b: The data, in `A.out_shape`. Its precision is the precision of the solve.
        prior: The penalty. None is `Lp(1)`.
        method: None is `FLSQR()`, or `MMGKS()` if the prior's transform has no inverse.
        lam: A number, a rule, or None to choose with no knowledge of the noise.
        stop: A stopping rule, "auto" for one that suits the method and the rule for λ, or None
            to take all `max_steps`.
        max_steps: The most steps to take. A step is one product with A and one with Aᴴ.
        x0: Where to start. The default is zero. FLSQR, FLSMR and FGMRES penalise x − x0 and not
            x, so with them x0 is also what the solution is drawn towards.
        x_true: The exact solution, to fill `history.error`. Under an unknown boundary, the
            frame alone will do.
        gradient: "unrolled" is exact reverse mode through every step, in memory linear in the
            steps. "plain" is JAX's own differentiation, for forward mode and higher orders.
            "implicit" differentiates the minimiser, in memory independent of the steps.
        keep_basis: Whether to return the flexible decomposition as `basis`.
        progress: Whether to show a progress bar.
    """
    b = as_array("b", b)
    x0 = None if x0 is None else as_array("x0", x0)
    bare = not isinstance(A, Operator)
    A = operator_for(A, b.shape, None if x0 is None else x0.shape)
    b = fit_shape("b", b, A.out_shape, "output", matrix=bare)
    x0, x_true = _like_x("x0", x0, A), _as_truth(x_true, A)

    rule, stop = _as_rule(lam, A), _as_stop(stop, lam)
    _require("prior", prior, Prior, "a prior such as jflex.Lp(1, transform=jflex.Wavelet())")
    _require("method", method, Method, "a method such as jflex.FLSQR()")
    prior = Lp(1) if prior is None else prior
    if prior._has_free_coefficients() and (chosen := _pick(method, prior, A))._inverts_weights:
        raise ValueError(
            f"scale holds zeros, but {type(chosen).__name__} divides by it. Use a small positive "
            "value for coefficients that should go free, or method=jflex.MMGKS()."
        )

    solution = call_compiled(
        _solve,
        *(A, prior, method, rule, stop, b, x0, x_true),
        devices=devices_sharing((A, b, x0)),
        max_steps=as_count("max_steps", max_steps),
        gradient=as_choice("gradient", gradient, ("unrolled", "plain", "implicit")),
        keep_basis=bool(keep_basis),
        progress=bool(progress),
    )
    return with_advice(solution, _cures(b, lam))


def _cures(b: Array, lam: Any) -> dict[Status, str]:
    """What the caller has yet to try."""
    named = "Give a larger noise norm, or use lam=None."
    automatic = "That norm was estimated. Check the model, or pass lam=Discrepancy(noise_norm)."
    return {
        Status.NOISE_TOO_SMALL: automatic if lam is None else named,
        Status.NONFINITE: "Or use float64." if b.real.dtype == np.float32 else "",
    }


def _as_truth(x_true: Any, A: Operator) -> Array | None:
    """The part of x_true on which the error is measured."""
    if x_true is None:
        return None
    x_true = as_array("x_true", x_true)
    part = jax.eval_shape(
        lambda x: A.region_of_interest(x), jax.ShapeDtypeStruct(A.in_shape, x_true.dtype)
    )
    if x_true.shape == part.shape:
        return x_true
    return A.region_of_interest(_like_x("x_true", x_true, A))


def _like_x(name: str, value: Any, A: Operator) -> Any:
    return None if value is None else fit_shape(name, as_array(name, value), A.in_shape, "input")


def _as_rule(lam: Any, A: Operator) -> Rule | None:
    if isinstance(lam, Optimal):
        return Optimal(_like_x("x_true", lam.x_true, A))
    if lam is not None and not isinstance(lam, str | type | eqx.Module):
        return Fixed(as_nonnegative("lam", lam))
    _require("lam", lam, Rule, "a number, None, or a rule such as jflex.Discrepancy(noise_norm)")
    return cast(Rule | None, lam)


def _as_stop(stop: Any, lam: Any) -> StoppingRule | str:
    if isinstance(stop, str) and stop == "auto":
        return "auto"
    _require("stop", stop, StoppingRule, "'auto', None, or a rule such as jflex.SmallChange(1e-3)")
    has_target = isinstance(lam, Rule) and type(lam).target is not Rule.target
    if isinstance(stop, SmallResidual) and stop.residual_norm is None and not has_target:
        raise ValueError(
            "stop=SmallResidual() has nothing to compare with, since lam has no target. "
            "Pass SmallResidual(residual_norm), or lam=Discrepancy(noise_norm)."
        )
    return Never() if stop is None else stop


def _pick(method: Method | None, prior: Prior, A: Operator) -> Method:
    if method is not None:
        return method
    return FLSQR() if transform_of(prior)._invertible(A.in_shape) else MMGKS()


def _require(name: str, value: Any, kind: type, wanted: str) -> None:
    if value is None or isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}(...).")
    raise TypeError(f"{name} is {value!r}, which solve cannot use. Pass {wanted}.")


def _solve(
    A: Operator,
    prior: Prior,
    method: Method | None,
    rule: Rule | None,
    stop: StoppingRule | str,
    b: Array,
    x0: Array | None,
    x_true: Array | None,
    *,
    devices: int,
    max_steps: int,
    gradient: str,
    keep_basis: bool,
    progress: bool,
) -> Solution:
    transform = transform_of(prior)
    transform._check(A.in_shape)
    A, prior, method, rule, stop, x0, x_true = at_precision(
        (A, prior, method, rule, stop, x0, x_true), b.dtype
    )
    A, prior, method, rule, stop, b, x0 = varying((A, prior, method, rule, stop, b, x0), x_true)
    dtype = b.dtype if x0 is None else np.result_type(b.dtype, x0.dtype)
    dtype = result_dtype(transform, A.in_shape, result_dtype(A, A.in_shape, dtype))
    linearity = A.linearity() if dtype.kind == "c" else "complex"
    if linearity == "real input" and result_dtype(transform, A.in_shape, b.real.dtype).kind == "f":
        A, b, dtype, linearity = RealParts(A), split_parts(b), b.real.dtype, "complex"
        x0, x_true = (None if x is None else x.real for x in (x0, x_true))

    # A bad item of a batch solves for b = 0, so that it holds up no other and adds no NaN to
    # the gradient of what they share.
    valid = _all_finite((b, x0, prior, rule))
    b = jnp.where(valid, b.astype(dtype), 0)
    start = jnp.zeros(A.in_shape, dtype) if x0 is None else jnp.where(valid, x0.astype(dtype), 0)
    method = _pick(method, prior, A)
    rule = rule or at_precision(method._automatic_rule(A, b, transform), dtype)
    start, null, origin, centred = varying(start, b), None, None, b
    if not transform._invertible(A.in_shape):
        null = transform.null_space(start)
        constant = null(jnp.ones_like(start))
        direction, length = normalise(like(A(constant), b))
        fit = inner(direction, b)
        fit = fit if linearity == "complex" else like(fit.real, b)
        origin, centred = divide(fit, length) * constant, b - fit * direction
    flags = linearity != "complex", x0 is not None, gradient == "plain"
    problem = Problem(prepared(A), b, start, prior, varying(rule, b), null, origin, centred, *flags)
    prior._check(problem._coefficient_shape)
    method.check(problem)
    until = at_precision(method.default_stop(problem), dtype) if isinstance(stop, str) else stop
    x_true = None if x_true is None else like(x_true, b)

    def run() -> Solution:
        options = {"keep_basis": keep_basis, "progress": progress, "devices": devices}
        return run_method(method, problem, until, max_steps, x_true=x_true, **options)

    if gradient == "implicit":
        require_minimiser(method, problem)
        solution = attach_derivatives(method, problem, without_derivatives(run))
    else:
        solution = run()
    return _mark_failure(solution, valid)


def _all_finite(tree: PyTree) -> Array:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _mark_failure(solution: Solution, valid: Array) -> Solution:
    """Give a failed solve NONFINITE and an x of NaN, so that it cannot pass for a picture."""
    status = jnp.where(valid, solution.status, jnp.int32(Status.NONFINITE))
    # Written as ∞ − ∞, because a NaN constant would trip jax_debug_nans in a solve that works.
    flag = like(jnp.where(status == Status.NONFINITE, jnp.inf, 0), solution.x)
    return dataclasses.replace(solution, x=solution.x + (flag - flag), status=status)
