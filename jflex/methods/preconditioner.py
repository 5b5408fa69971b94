"""A user's own direction for each step of a flexible method."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.networks import call_network
from jflex.core.numerics import at_precision, like
from jflex.posing.problem import Problem
from jflex.posing.weighted import as_given


class PreconditionerContext(eqx.Module):
    """What a preconditioner sees. It may gain fields.

    Attributes:
        v: The vector to precondition, in x's shape. For hybrids "I" and "R" it is the latest column
            of the decomposition's V. For "W" it is minus the gradient of the whole objective. It
            has norm 1 if Ψ is orthogonal, unless it is zero.
        x: The latest iterate.
        residual: b − Ax, in b's shape. With `weights` it is multiplied by their square roots.
        step: The number of steps taken so far.
    """

    v: Array
    x: Array
    residual: Array
    step: Array


class Preconditioner(eqx.Module):
    """Gives a flexible method its next direction z, and keeps a state from step to step.

    To write your own, subclass this and define `__call__`. Its arrays can be batched and
    differentiated. If it needs no state, a plain function of the context will do.
    """

    def init(self, x: Array) -> PyTree:
        """The state for the first step, given the starting point: arrays of fixed shapes. The
        default is None."""
        return None

    @abc.abstractmethod
    def __call__(self, context: PreconditionerContext, state: PyTree) -> tuple[Array, PyTree]:
        """z, in x's shape, and the next state. z need not be linear in `context.v`."""


class _Stateless(Preconditioner):
    fn: Callable[[PreconditionerContext], Array]

    def __call__(self, context: PreconditionerContext, state: PyTree) -> tuple[Array, PyTree]:
        return self.fn(context), state


def as_preconditioner(
    precondition: Callable[[PreconditionerContext], Array] | Preconditioner | None,
) -> Preconditioner | None:
    """The argument `precondition`, checked."""
    if precondition is None or isinstance(precondition, Preconditioner):
        return precondition
    if isinstance(precondition, type):
        name = precondition.__name__
        raise TypeError(f"precondition is the class {name}. Call it: {name}(...).")
    if hasattr(precondition, "shape") or hasattr(precondition, "in_shape"):
        raise TypeError(
            "precondition is a matrix or an operator, but must be a function of a context. "
            "Pass lambda context: M @ context.v."
        )
    if not callable(precondition):
        raise TypeError(
            f"precondition is {precondition!r}, which cannot be called. Pass a function such as "
            "lambda context: context.v, or a jflex.Preconditioner."
        )
    return _Stateless(precondition)


def first_state(precondition: Preconditioner | None, problem: Problem) -> PyTree:
    """The preconditioner's first state, at the problem's precision."""
    state = None if precondition is None else precondition.init(problem.x0)
    return at_precision(jax.tree.map(jnp.asarray, state), problem.b.dtype)


def preconditioned(
    precondition: Preconditioner,
    problem: Problem,
    state: PyTree,
    *,
    v: Array,
    x: Array,
    residual: Array,
    step: Array,
) -> tuple[Array, PyTree]:
    """The coefficients Ψz of the preconditioner's direction, and its next state."""
    context = PreconditionerContext(v, x, as_given(problem.unweighted, residual), step)
    result = call_network("precondition", lambda: precondition(context, state))
    if not isinstance(result, tuple) or len(result) != 2:
        raise ValueError(
            f"precondition={type(precondition).__name__} returned one value, but a Preconditioner "
            "returns two. End its __call__ with: return z, state."
        )
    z, after = result
    if jnp.shape(z) != x.shape or (jnp.iscomplexobj(z) and not jnp.iscomplexobj(x)):
        raise ValueError(
            f"precondition returned {jax.tree.map(jax.typeof, z)} for an x of {jax.typeof(x)}. "
            "Return one array z in x's shape, and real if x is."
        )
    if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, state):
        raise ValueError(
            f"precondition returned a state of shapes {jax.tree.map(jnp.shape, after)}, but was "
            f"given {jax.tree.map(jnp.shape, state)}. Have its init return a state like the later."
        )
    return problem.transform(like(z, x)), after
