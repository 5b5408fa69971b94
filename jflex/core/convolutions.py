"""Keep a network's convolutions fast inside a loop.

XLA's fast CPU kernel takes one layout only. XLA turns other convolutions into that one, but not in
the body of a loop, where they then run a hundred times slower. Channels-first layers have another
layout, and so has the derivative of every layer. So they are turned here, before XLA sees them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree


def with_fast_convolutions(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, a function of pytrees of arrays, with each convolution in the fast layout."""

    def turned(*arguments: PyTree) -> PyTree:
        traced, outputs = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return turned


def _rewritten(value: Any) -> Any:
    """A program, or a parameter of one of its equations; the same object if nothing changes."""
    if isinstance(value, core.Jaxpr):
        equations = [*map(_equation, value.eqns)]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):  # a class of its own only before JAX 0.11
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else core.ClosedJaxpr(inner, value.consts)
    if type(value) is tuple:  # the branches of a `cond`
        parts = tuple(map(_rewritten, value))
        return value if _same(parts, value) else parts
    return value


def _equation(old: core.JaxprEqn) -> core.JaxprEqn:
    if old.primitive is not lax.conv_general_dilated_p:
        params = {name: _rewritten(value) for name, value in old.params.items()}
        return old if _same(params.values(), old.params.values()) else old.replace(params=params)
    if old.params["dimension_numbers"] == _fast_layout(len(old.params["padding"])):
        return old
    call = jax.make_jaxpr(jax.jit(functools.partial(_turned, old.params)))
    (new,) = call(*(operand.aval for operand in old.invars)).eqns
    return old.replace(primitive=new.primitive, params=new.params)


def _turned(params: dict[str, Any], x: Array, kernel: Array) -> Array:
    given, fast = params["dimension_numbers"], _fast_layout(len(params["padding"]))
    x, kernel = map(jnp.moveaxis, (x, kernel), given[:2], fast[:2])
    y = lax.conv_general_dilated_p.bind(x, kernel, **params | {"dimension_numbers": fast})
    return jnp.moveaxis(y, fast.out_spec, given.out_spec)


def _fast_layout(ndim: int) -> lax.ConvDimensionNumbers:
    """NHWC and HWIO, for so many axes in space."""
    picture = (0, ndim + 1, *range(1, ndim + 1))
    return lax.ConvDimensionNumbers(picture, (ndim + 1, ndim, *range(ndim)), picture)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
