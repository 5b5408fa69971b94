"""Check the data, their weights and the bounds on x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core import inputs
from jflex.core.inputs import Shape, as_array, is_readable, is_traced, require_broadcast, warn
from jflex.noise.base import NoiseModel
from jflex.operators.base import Operator
from jflex.operators.simplest import simplest


def unmask(name: str, value: Any) -> tuple[Array, np.ndarray | None]:
    """An array that may hold NaN; and where it is not masked, if any of it is."""
    kept = ~np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
    return as_array(name, value if kept is None else value.data, finite=False), kept


def as_weights(weights: Any, kept: Any, shape: Shape) -> Array | None:
    """`weights` in b's shape, and zero wherever b is not `kept`."""
    if weights is None and kept is None:
        return None
    weights = 1 if weights is None else weights
    weights = inputs.as_numbers("weights", weights, lambda w: w >= 0, "zero or positive")
    require_broadcast("weights", weights.shape, shape, "b")
    numpy = np if is_readable((weights, kept)) else jnp
    weights = numpy.broadcast_to(weights if kept is None else numpy.where(kept, weights, 0), shape)
    if is_readable(weights) and not weights.any():
        raise ValueError(
            "weights are all zero, or all of b is masked, so no data are left. Give the data to "
            "fit a positive weight."
        )
    return weights


def in_simplest_form(
    A: Operator, b: Array, noise: NoiseModel | None, *, keep_shape: bool
) -> tuple[Operator, Array, NoiseModel | None]:
    """A without its idle wrappers, and b and the noise model in the shape that it then gives."""
    A, old = simplest(A, b.dtype, not keep_shape and (noise is None or noise.pointwise)), b.shape
    reshaped = jax.tree.map(lambda a: a.reshape(A.out_shape) if np.shape(a) == old else a, noise)
    return (A, b, noise) if A.out_shape == old else (A, b.reshape(A.out_shape), reshaped)


def check_data(A: Operator, b: Array, weights: Array | None, noise: NoiseModel | None) -> None:
    """Raise if data that count are not finite, or cannot have this noise or come from A."""
    if is_traced(b) or is_traced(weights):
        return
    with jax.ensure_compile_time_eval():
        counted = b if weights is None else inputs.numpy_for(b, weights).where(weights > 0, b, 0)
        if bad := inputs.count_nonfinite(counted):
            where = "" if weights is None else " where the weight is not zero"
            raise ValueError(
                f"b holds NaN or infinity as {b.dtype}{where} ({bad} of {b.size} entries). "
                "Replace those entries, or give them weights of zero, as np.isfinite(b) does."
            )
        if is_readable((counted, A)):
            A.check_data(np.asarray(counted))
        warn_of_unmeasured(A, b, weights)
        if noise is not None and is_readable((counted, noise)):
            noise.check_data(np.asarray(counted))


def warn_of_unmeasured(A: Operator, b: Array, weights: Array | None) -> None:
    """Warn of zeros in b that have a positive weight, but that A thinks were never measured."""
    if not is_readable((A, b, weights)):
        return
    counted = np.asarray(True if weights is None else weights) > 0
    if not (zeros := (np.asarray(b) == 0) & counted).any():
        return
    suspects = A.unmeasured(np.where(counted, b, np.nan))
    if suspects is not None and (count := np.count_nonzero(suspects & zeros)):
        warn(
            f"b is exactly zero in {count} entries that look as if they were never measured, and x "
            "will be fitted to those zeros. If so, leave them out of a scan's mask or angles, or "
            "give them weights of zero."
        )


def as_pair(bounds: Any) -> tuple[Any, Any]:
    """(lower, upper), each as it was given or None."""
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a pair (lower, upper). For x ≥ 0, pass bounds=(0, None)."
        ) from error
    return lower, upper


def as_bounds(bounds: Any, shape: Shape) -> tuple[Any, Any] | None:
    """(lower, upper), each of which broadcasts to x and is infinite where there is no bound."""
    lower, upper = as_pair(bounds)
    if lower is None and upper is None:
        return None
    lower = _as_bound("lower", lower, -np.inf, shape)
    upper = _as_bound("upper", upper, np.inf, shape)
    if is_readable((lower, upper)) and not np.all(ordered(lower, upper, np)):
        raise ValueError(
            "bounds leave no x: the lower is above the upper somewhere, or one is NaN. Pass "
            "bounds=(lower, upper) in that order, with None or infinity where there is no bound."
        )
    return lower, upper


def ordered(lower: Any, upper: Any, numpy: Any = jnp) -> Any:
    """Where there is a finite x between the bounds."""
    lower, upper = numpy.broadcast_arrays(lower, upper)
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _as_bound(name: str, value: Any, default: float, shape: Shape) -> Any:
    name = f"The {name} of bounds"
    array = as_array(name, default if value is None else value, finite=False)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} is complex, and complex numbers have no order. Give a real one.")
    require_broadcast(name, array.shape, shape, "x")
    return np.asarray(array) if is_readable(array) else array
