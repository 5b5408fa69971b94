"""Keep what is dear to work out from a matrix, for as long as that matrix lives."""

import weakref
from typing import Any

_stores: dict[tuple[int, ...], dict[Any, Any]] = {}


def kept_with(*owners: Any) -> dict[Any, Any]:
    """A dictionary that belongs to these objects, and is dropped when any of them is."""
    key = tuple(map(id, owners))
    if key not in _stores:
        _stores[key] = {}
        for owner in owners:
            weakref.finalize(owner, _stores.pop, key, None)
    return _stores[key]
