"""SciPy, PyLops and ASTRA operators, run on the host by callback."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.inputs import Shape
from jflex.core.mesh import varying
from jflex.core.numerics import on_parts
from jflex.operators.adapters.foreign import Behaviour, observe, product_of
from jflex.operators.base import Shaped
from jflex.operators.linear_pair import apply_linear
from jflex.operators.linearity import Linearity

_lent: dict[int, Any] = {}
_tickets = itertools.count(2)  # a probe puts 1 in the place of a ticket


class Held:
    """An object that is compared by identity, whatever its own `==` and `hash` do."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __repr__(self) -> str:
        return repr(self.value)


class Host(Shaped):
    """An object with `matvec` and `rmatvec` on flat NumPy vectors.

    It holds either the object itself, or a ticket from `lend`: a number by which the callback looks
    the object up.
    """

    held: Held | None = eqx.field(static=True)
    behaviour: Behaviour = eqx.field(static=True)
    ticket: ArrayLike | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "behaviour" not in state:  # the first release stored the object alone
            state = state | {"behaviour": observe(state["held"].value), "ticket": None}
        self.__dict__.update(state)

    def __call__(self, x: ArrayLike) -> Array:
        return self._apply(False, self._input(x), self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        if not self.behaviour.has_adjoint:
            raise ValueError(
                "A has no rmatvec, so its adjoint is unknown. Give it one. Only FGMRES, for a "
                "square A, can do without."
            )
        return self._apply(True, self._output(y), self.in_shape)

    def linearity(self) -> Linearity:
        return self.behaviour.linearity

    def _apply(self, adjoint: bool, x: Array, shape: Shape) -> Array:
        forward, backward = self._callback(adjoint, shape), self._callback(not adjoint, x.shape)

        def apply(x: Array) -> Array:
            return apply_linear(forward, lambda y: backward(y.conj()).conj(), x, shape)

        if self.behaviour.real:
            return on_parts(apply, x)
        return apply(x.astype(np.result_type(x.dtype, 1j)))

    def _callback(self, adjoint: bool, shape: Shape) -> Callable[[Array], Array]:
        held, behaviour = self.held, self.behaviour  # and not self, whose ticket may be traced

        def on_host(ticket: Any, x: Any) -> np.ndarray:
            source = _lent.get(int(ticket)) if held is None else held.value
            if source is None:
                return np.full(shape, np.nan, x.dtype)
            product = behaviour.apply(product_of(source, adjoint), np.ravel(x), adjoint)
            return np.asarray(product, dtype=x.dtype).reshape(shape)

        def product(x: Array) -> Array:
            result = jax.ShapeDtypeStruct(shape, x.dtype)
            y = jax.pure_callback(on_host, result, self.ticket, x, vmap_method="sequential")
            return varying(y, x)

        return product


def has_hosts(tree: PyTree) -> bool:
    """Whether any operator in `tree` runs on the host."""
    return any(map(_is_host, jax.tree.leaves(tree, is_leaf=_is_host)))


@contextlib.contextmanager
def lend(tree: PyTree) -> Iterator[PyTree]:
    """`tree` with a ticket in place of each host object, good until the block ends.

    Compiled code then neither depends on the object nor keeps it alive.
    """
    issued = []

    def swap(node: Any) -> Any:
        if not _is_host(node) or node.held is None:
            return node
        issued.append(next(_tickets))
        _lent[issued[-1]] = node.held.value
        return Host(node.in_shape, node.out_shape, None, node.behaviour, np.int32(issued[-1]))

    try:
        yield jax.tree.map(swap, tree, is_leaf=_is_host)
    finally:
        for ticket in issued:
            del _lent[ticket]


def _is_host(node: Any) -> bool:
    return isinstance(node, Host)
