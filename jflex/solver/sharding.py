"""Accept arrays on explicit meshes, which `jax.make_mesh` builds by default."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jflex.core.inputs import is_traced
from jflex.core.mesh import Devices
from jflex.core.solution import Solution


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
