"""Turn what a function closes over into its leaves, so that custom derivatives can reach it.

Equinox has this too, but it refuses to be called inside `pmap` and `shard_map`, where the types
of arrays carry a mesh.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jflex.core.numerics import held_constant


class _Hoisted(eqx.Module):
    values: list
    jaxpr: Any = eqx.field(static=True)
    outputs: Any = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.jaxpr, self.values, *jax.tree.leaves(arguments))
        return self.outputs.unflatten(results)


def hoist(fn: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`fn`, traced for arguments like these, as a pytree of the arrays that it closes over."""
    traced, outputs = jax.make_jaxpr(jax.jit(fn), return_shape=True)(*examples)
    return _Hoisted(list(traced.consts), traced.jaxpr, jax.tree.structure(outputs))


def as_constant(compute: Callable[[], PyTree], differentiable: bool) -> PyTree:
    """`compute()`, with all that it closes over held constant, so that differentiation stores none
    of its intermediate values."""
    return held_constant(hoist(compute))() if differentiable else compute()
