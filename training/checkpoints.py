"""Let a run of training be stopped and resumed. Its checkpoint lies beside its result, `out`."""

from pathlib import Path
from typing import Any

import equinox as eqx


def resumed(out: Path, first: Any) -> Any:
    """The state that was last saved; or `first`, which has its structure."""
    checkpoint = out.with_suffix(".checkpoint")
    return eqx.tree_deserialise_leaves(checkpoint, first) if checkpoint.exists() else first


def save(out: Path, state: Any) -> None:
    partial = out.with_suffix(".partial")  # so that a stop leaves no broken file
    eqx.tree_serialise_leaves(partial, state)
    partial.replace(out.with_suffix(".checkpoint"))
