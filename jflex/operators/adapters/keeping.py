"""Keep what is costly to work out from a matrix, for as long as that matrix lives."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp

_stores: dict[tuple[int, ...], dict[Any, dict[Any, Any]]] = {}


def kept_with(*owners: Any) -> dict[Any, Any]:
    """A dictionary that belongs to these objects, and is dropped when any of them is.

    JAX's settings decide the precision and the devices of new arrays, so each has its own.
    """
    key = tuple(map(id, owners))
    if key not in _stores:
        _stores[key] = {}
        for owner in owners:
            weakref.finalize(owner, _stores.pop, key, None)
    with jax.ensure_compile_time_eval():
        new = jnp.asarray(0.0)
    return _stores[key].setdefault((new.dtype, new.sharding), {})
