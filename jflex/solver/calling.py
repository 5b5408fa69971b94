"""Compile a solve once for each kind of problem, whatever its arguments hold."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jflex.core.inputs import is_traced, under_transformation
from jflex.core.mesh import Devices
from jflex.core.solution import Solution
from jflex.operators.adapters.host import has_hosts, lend
from jflex.operators.base import Operator


def call_compiled(solve: Callable[..., PyTree], *arguments: PyTree, **static: Any) -> PyTree:
    """solve(*arguments, **static), under `jit`, and told whether it is `differentiable`."""
    arguments = jax.tree.map(_for_jit, arguments)
    static["differentiable"] = under_transformation()

    def call(run: Callable[..., PyTree], arguments: PyTree) -> PyTree:
        return call_with_automatic_sharding(functools.partial(run, solve, static), *arguments)

    if not has_hosts(arguments):
        quickly = not static["differentiable"] and _may_hurry(arguments[0])
        with _caching_all():
            return call(_run_compiled_quickly if quickly else _run_compiled, arguments)
    if is_traced(jnp.zeros(()) + 0):  # the caller's own `jit` holds them, for as long as it lives
        arguments = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, arguments)
        return call(_run, arguments)
    if any(map(is_traced, jax.tree.leaves(arguments))):  # a reverse pass may come at any time
        return call(_run_compiled, arguments)
    with lend(arguments) as lent:
        return jax.block_until_ready(call(_run_compiled, lent))


def _run(solve: Callable[..., PyTree], static: dict[str, Any], *arguments: PyTree) -> PyTree:
    arguments = jax.tree.map(lambda a: a.value if isinstance(a, _Snapshot) else a, arguments)
    return solve(*arguments, **static)


_run_compiled = eqx.filter_jit(_run)
# XLA's older code generator compiles in a third less time, and its code is as fast for an x that
# stays in the cache. For a large blur it is a little slower, and for CT far slower.
_SMALL = 2**14
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
_run_compiled_quickly = eqx.filter_jit(_run, compiler_options=_QUICKLY)  # type: ignore[call-overload]


def _may_hurry(A: Operator) -> bool:
    """Whether that generator suits A, and this is an XLA on which it has been measured."""
    structure, small = A.structure(), math.prod(A.in_shape) <= _SMALL
    suits = structure.compiles_quickly or (small and not structure.sums_along_rays)
    return suits and jax.default_backend() == "cpu" and jaxlib.__version__.startswith("0.10.")


@contextlib.contextmanager
def _caching_all() -> Iterator[None]:
    """Have JAX's disk cache, if there is one, keep a solve even if it compiled in under a second,
    which is JAX's default threshold. One that the user has changed is left alone."""
    name = "jax_persistent_cache_min_compile_time_secs"
    config: Any = jax.config
    lowered = bool(config.jax_compilation_cache_dir) and getattr(config, name) == 1
    if lowered:
        jax.config.update(name, 0)
    try:
        yield
    finally:
        if lowered:
            jax.config.update(name, 1.0)


def _for_jit(leaf: Any) -> Any:
    if isinstance(leaf, float):  # it would be static, and recompile at each new value
        return np.asarray(leaf)
    return leaf if eqx.is_array(leaf) or _hashable(leaf) else _Snapshot(leaf)


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Snapshot:
    """An object that cannot be hashed, compared by its identity and its present attributes."""

    def __init__(self, value: Any) -> None:
        self.value = value
        # Kept, so that no other object can take the id of one.
        self.attributes = jax.tree.leaves(getattr(value, "__dict__", {}))
        parts = (part if _hashable(part) else id(part) for part in self.attributes)
        self.key: Hashable = (id(value), *parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


def call_with_automatic_sharding(solve: Callable[..., Solution], *arguments: PyTree) -> Solution:
    """solve(*arguments), with the compiler choosing how each array inside is split.

    On an explicit mesh every operation would otherwise have to be told. There the Solution
    comes back whole on each device, apart from a batch axis of `vmap`, which keeps its sharding.
    """
    arrays, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes or mesh.auto_axes), None)
    if mesh is None:
        return solve(*arguments)
    if not mesh.explicit_axes:
        with jax.sharding.use_abstract_mesh(mesh):  # arrays made inside then know of it too
            return solve(*arguments)
    automatic = jax.sharding.auto_axes(
        lambda arrays: solve(*eqx.combine(arrays, rest)),
        axes=mesh.explicit_axes,
        out_sharding=NamedSharding(mesh, PartitionSpec()),
    )
    return automatic(arrays)


def devices_sharing(tree: PyTree) -> int:
    """The most devices that any array in `tree` is split over.

    The split of a traced array may be the compiler's choice, so its whole mesh counts.
    """

    def count(array: jax.Array) -> int:
        if not is_traced(array):
            return array.size // max(math.prod(array.sharding.shard_shape(array.shape)), 1)
        return Devices.of(array).size

    return max([1, *(count(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))])
