"""Transforms given as functions."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array, as_shape
from jflex.core.numerics import adjoint_of
from jflex.operators.adapters.functions import call_linear, trace_linear
from jflex.operators.base import result_dtype
from jflex.operators.linearity import TOLERANCE
from jflex.operators.probing import measured, probe, relative_gap, require_linear
from jflex.priors.transforms.base import AbstractTransform


class Transform(AbstractTransform):
    """Your own transform, orthogonal or not.

    Args:
        forward: A linear JAX function from x to its coefficients. It may be a pytree whose
            arrays are to be learned.
        inverse: Its inverse. Without one, or if there are more coefficients than entries of x,
            only `MMGKS` and `IRN` can use the transform.
        in_shape: The shape of x. Only a direct call of `adjoint` needs it, and only if there
            is no inverse and the coefficients have another shape.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None
    in_shape: Shape | None = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array] | None = None,
        *,
        in_shape: int | Sequence[int] | None = None,
    ) -> None:
        if not callable(forward) or not (inverse is None or callable(inverse)):
            raise TypeError(
                "forward and inverse must be functions. For a matrix P, pass lambda x: P @ x."
            )
        self.forward, self.backward = forward, inverse
        self.in_shape = None if in_shape is None else as_shape("in_shape", in_shape)

    def __call__(self, x: ArrayLike) -> Array:
        return call_linear(self.forward, as_array("x", x, finite=False))

    def inverse(self, s: ArrayLike) -> Array:
        if self.backward is None:
            raise ValueError("This Transform has no inverse. Pass Transform(forward, inverse).")
        return call_linear(self.backward, as_array("s", s, finite=False))

    def adjoint(self, s: ArrayLike) -> Array:
        s = as_array("s", s, finite=False)
        if self.in_shape is not None:
            return self.adjoint_to(s, self.in_shape)
        if self.backward is not None:
            return self.adjoint_to(s, trace_linear("inverse", self.backward, s.shape)[0])
        if trace_linear("forward", self.forward, s.shape)[0] != s.shape:
            raise ValueError(
                f"The shape of x does not follow from coefficients of shape {s.shape}. "
                "Pass Transform(forward, in_shape=x.shape)."
            )
        return self.adjoint_to(s, s.shape)

    def is_invertible(self, shape: Shape) -> bool:
        coefficients, _ = trace_linear("The transform", self.forward, shape)
        return self.backward is not None and math.prod(coefficients) == math.prod(shape)

    def check_shape(self, shape: Shape) -> None:
        _, dtype = trace_linear("The transform", self.forward, shape)
        require_linear("The transform", self, shape, dtype)

        def round_trip() -> Array:
            x = probe(shape, dtype, 0)
            back = self.inverse(self(x))
            return relative_gap(back, x) if back.shape == shape else jnp.ones(())

        if self.backward is not None and not (error := measured(round_trip)) <= 10 * TOLERANCE:
            raise ValueError(
                f"The transform's inverse does not undo it: inverse(forward(x)) is off by "
                f"{error:.1e} for x of shape {shape}. Correct it, or leave it out."
            )

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> None:
        return None

    def adjoint_to(self, s: Array, shape: Shape) -> Array:
        return adjoint_of(self, shape, s.astype(result_dtype(self, shape, s.dtype)))

    def inverse_adjoint(self, x: Array, shape: Shape) -> Array:
        return adjoint_of(self.inverse, shape, x)
