"""What every method needs from a problem and its rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.inputs import as_array
from jflex.core.numerics import at_precision, divide, like, norm
from jflex.core.shapes import fit_shape
from jflex.krylov.projected import Projected
from jflex.methods.base import Method
from jflex.operators.base import Operator
from jflex.operators.blur.convolution import extend_from_frame
from jflex.posing.problem import Problem, has_inverse, less_mean, root_weights
from jflex.priors.transforms.base import Synthesis


def synthesis_of(problem: Problem) -> Operator:
    """Ψ⁻¹. Its `in_shape` is that of the coefficients, even if Ψ has no inverse."""
    return Synthesis.of(problem.transform, problem.x0)


def first_lam(problem: Problem) -> Array:
    """λ if it is fixed, else zero."""
    return jnp.zeros((), problem.b.real.dtype) if problem.lam is None else problem.lam


def first_residual(problem: Problem) -> Array:
    """b − A x0."""
    return problem.b - problem.A(problem.x0) if problem.warm_start else problem.b


def data_as_image(problem: Problem) -> Array:
    """The data of a convolution in the shape of x, with their mean for any that are ignored."""
    centred, mean = less_mean(problem)
    return extend_from_frame(mean + divide(centred, root_weights(problem)), problem.x0.shape)


def target_of(problem: Problem) -> Array:
    """The residual norm that the rule aims at, or zero."""
    data_norm = norm(problem.b)
    return like(problem.rule.target(data_norm), data_norm)


def rule_state(problem: Problem) -> PyTree:
    """The rule's first state, at the problem's precision."""
    return at_precision(jax.tree.map(jnp.asarray, problem.rule.init()), problem.b.dtype)


def choose_lam(problem: Problem, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
    """The rule's λ and next state. A negative λ becomes infinite, and ends the solve."""
    lam, state = problem.rule.choose(projected, state)
    lam = like(lam, projected.data_norm)
    return jnp.where(lam < 0, jnp.inf, lam), at_precision(state, lam.dtype)


def reference_of(problem: Problem) -> Array | None:
    """The x that the rule wants distances from, on the operator's region of interest."""
    reference = problem.rule.reference_solution()
    if reference is None:
        return None
    reference = on_region(problem.A, reference)
    return like(reference if jnp.iscomplexobj(problem.x0) else reference.real, problem.x0)


def on_region(A: Operator, x_true: ArrayLike) -> Array:
    """The part of an exact solution on which errors are measured. It may come as that part."""
    x_true = as_array("x_true", x_true)
    whole = jax.ShapeDtypeStruct(A.in_shape, x_true.dtype)
    if x_true.shape == jax.eval_shape(lambda x: A.region_of_interest(x), whole).shape:
        return x_true
    return A.region_of_interest(fit_shape("x_true", x_true, A.in_shape, "input"))


def require_number(problem: Problem, method: Method, or_none: bool = False) -> None:
    """Raise unless λ is a number that was given, `or_none` one that a search chooses."""
    if problem.lam is None or (problem.rule.is_estimate() and not or_none):
        others = " or None" * or_none
        raise ValueError(
            f"lam must be a number{others} for method={type(method).__name__}, which has no "
            "projected problem for a rule to choose λ from. Pass a number, or use "
            "method=jflex.MMGKS(), which minimises the same objective and takes any rule."
        )


def require_inverse(problem: Problem, method: Method) -> None:
    """Raise unless Ψ has an inverse."""
    if not has_inverse(problem):
        raise ValueError(
            f"method={type(method).__name__} works on the coefficients Ψx and must invert Ψ, "
            f"but the prior's {type(problem.transform).__name__} has no inverse. "
            "Use method=jflex.MMGKS(), which needs none."
        )
