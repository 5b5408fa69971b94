"""Have forward mode fail with its cure. JAX's own message speaks only of a `custom_vjp`.

A primitive marks each tangent on its way into the loop. Reverse mode transposes the mark away, so
only forward mode ever runs it.
"""

from typing import Any, NoReturn

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

_value, _tangent = Primitive("jflex_value"), Primitive("jflex_tangent")


def in_reverse_only(tree: PyTree) -> PyTree:
    """`tree`, which raises if a derivative is pushed forward through it."""
    return jax.tree.map(lambda a: _value.bind(a) if eqx.is_inexact_array(a) else a, tree)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "This solve's gradient has reverse mode only, but jvp, jacfwd and linearize need forward "
        "mode. Pass gradient='plain', or for a converged minimiser gradient='implicit'."
    )


_value.def_impl(lambda a: a)
_value.def_abstract_eval(lambda a: a)
mlir.register_lowering(_value, lambda _, a: [a])
batching.defvectorized(_value)
ad.primitive_jvps[_value] = lambda a, d: (a[0], _tangent.bind(d[0]))

_tangent.def_impl(_refuse)
_tangent.def_abstract_eval(lambda d: d)
mlir.register_lowering(_tangent, _refuse)
batching.primitive_batchers[_tangent] = _refuse
ad.deflinear2(_tangent, lambda d, _: [d])
