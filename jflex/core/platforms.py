"""Code that suits XLA on a CPU, and that other platforms are spared."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jflex.core.mesh import varying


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
