"""One solution for a picture that was solved for in parts."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jflex.core.inputs import numpy_for
from jflex.core.solution import History, Solution, Status


def stacked(results: list[PyTree]) -> PyTree:
    """The results as one, with a new first axis."""
    return jax.tree.map(lambda *parts: numpy_for(parts).stack(parts), *results)


def joined(parts: Solution, x: Array, poor: Any, share: float = 1) -> Solution:
    """The solution with this x, from a stack of those of its parts. `poor` is the verdict on the
    fit. Where parts overlap, only a `share` of the squares of their norms counts."""
    xp, past = numpy_for(parts), parts.history

    def total(norms: Array) -> Array:
        unit = xp.maximum(norms.max(), np.finfo(norms.dtype).tiny)
        return unit * (share * ((norms / unit) ** 2).sum(axis=0)) ** 0.5

    status = xp.where(parts.status == Status.POOR_FIT, 0, parts.status).max()
    status = xp.where(poor, np.int32(Status.POOR_FIT), status)
    status = xp.where((parts.status == Status.NONFINITE).any(), np.int32(Status.NONFINITE), status)
    lam = xp.median(past.lam, axis=0)
    return dataclasses.replace(
        parts,
        x=x,
        lam=lam[-1],
        steps=parts.steps.max(),
        status=status,
        residual_norm=total(parts.residual_norm),
        history=History(total(past.residual_norm), lam, total(past.solution_norm), None),
    )
