"""Arrays that are split over devices: which devices, and how `shard_map` types them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, PyTree


class Devices(NamedTuple):
    """The devices that an array may be split over, taken as one row.

    Under `jit` only the compiler knows how an array is split, so its whole mesh counts, apart from
    the axes that a `shard_map` of the caller's has taken.
    """

    mesh: AbstractMesh
    axes: tuple[Any, ...]

    @classmethod
    def of(cls, x: Array) -> Self:
        mesh = jax.typeof(x).sharding.mesh
        return cls(mesh, tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes))

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def divide(self, *lengths: int) -> bool:
        """Whether there are several, and axes of these lengths split evenly over them."""
        return self.size > 1 and not any(length % self.size for length in lengths)

    def each(self, fn: Callable[[Array, PyTree], Array], x: Array, whole: PyTree = None) -> Array:
        """fn(part, whole) on each device's part of the first axis of x, joined along that axis."""
        split = PartitionSpec(self.axes)
        options: Any = {"in_specs": (split, PartitionSpec()), "out_specs": split}
        return jax.shard_map(fn, mesh=self.mesh, axis_names=set(self.axes), **options)(x, whole)


def varying(tree: PyTree, *others: PyTree) -> PyTree:
    """`tree`, typed as differing between the same devices as any array in it or in `others`.

    Inside `shard_map` a loop's carry, and the branches of a `cond`, must agree in that. Anywhere
    else this does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset:
        return jax.typeof(leaf).manual_axis_type.varying if eqx.is_array(leaf) else frozenset()

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - axes_of(leaf)))
        return lax.pcast(leaf, missing, to="varying") if eqx.is_array(leaf) and missing else leaf

    return jax.tree.map(cast, tree)
