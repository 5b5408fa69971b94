"""Functions that are traced once: for custom derivatives to reach, or to spare the compiler."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex.core.mesh import varying
from jflex.core.numerics import held_constant


def hoist(fn: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`fn`, traced for arguments like these, as a pytree of the arrays that it closes over.
    Equinox has this too, but refuses to be called inside `pmap` and `shard_map`."""
    traced, outputs = jax.make_jaxpr(jax.jit(fn), return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(outputs)

    def call(values: list, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return jax.tree_util.Partial(call, list(traced.consts))


def as_constant(compute: Callable[[], PyTree], differentiable: bool) -> PyTree:
    """`compute()`, with all that it closes over held constant, so that differentiation stores none
    of its intermediate values."""
    return held_constant(hoist(compute))() if differentiable else compute()


@jax.custom_jvp
def with_slope_of(source: Array, value: Array) -> Array:
    """`value`, with the derivative of `source`."""
    return value


with_slope_of.defjvps(lambda d, out, source, value: d, None)


def sealed(fn: Callable[..., PyTree]) -> Callable[..., Any]:
    """`fn`, traced and compiled once however often a solve calls it.

    XLA compiles equal kernels once, but fusing each call with its neighbours makes them differ.
    Only a branch stops that, so on a CPU `fn` runs in one that is always taken.
    """

    @eqx.filter_jit
    def apart(*arguments: PyTree) -> PyTree:
        run = jax.jit(lambda: fn(*arguments))

        def zeros() -> PyTree:
            shapes = run.eval_shape()
            return varying(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), arguments)

        def in_a_branch() -> PyTree:
            return lax.cond(lax.optimization_barrier(True), run, zeros)

        return lax.platform_dependent(cpu=in_a_branch, default=run)

    return functools.wraps(fn)(lambda *arguments: apart(*arguments))
