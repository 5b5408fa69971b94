"""Turn what users pass into clean arrays and options, or say what is wrong with it."""

import inspect
import operator
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.findings import JflexWarning

Shape = tuple[int, ...]
Axes = int | Sequence[int] | None


def is_traced(value: Any) -> bool:
    """Whether `value` is abstract, so that its entries cannot be checked."""
    return isinstance(value, jax.core.Tracer)


def is_readable(tree: Any) -> bool:
    """Whether this process can read every entry: none is traced, or held by another process."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    held = (not is_traced(a) and (a.is_fully_addressable or a.is_fully_replicated) for a in arrays)
    return all(held)


def numpy_for(*values: Any) -> Any:
    """NumPy, which has nothing to compile; or `jax.numpy` if a value is traced or sharded."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    return jnp if any(is_traced(a) or len(a.sharding.device_set) > 1 for a in arrays) else np


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `grad`, `vmap` or the like."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def warn(message: str) -> None:
    """A warning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jflex", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JflexWarning, stacklevel=level)


def as_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """A floating JAX array of at least single precision.

    Half precision becomes float32; integers and booleans become JAX's default float.
    """
    if not isinstance(value, jax.Array):
        value = _from_host(name, value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        value = value.astype(float)
    elif value.dtype.itemsize < 4:
        value = value.astype(np.float32)
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        array = value if isinstance(value, jax.Array) else jax.device_put(value)
        if finite and not is_traced(array) and (bad := count_nonfinite(array)):
            raise ValueError(
                f"{name} holds NaN or infinity as {array.dtype} "
                f"({bad} of {array.size} entries). "
                "Replace those entries with finite values first."
            )
    return array


def count_nonfinite(array: Array) -> int:
    """How many entries are NaN or infinite. The array must not be traced."""
    numpy = numpy_for(array)
    return int(numpy.sum(~numpy.isfinite(array)))


def _from_host(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} has {np.ma.count_masked(value)} masked entries, and a mask cannot be honoured "
            f"here. Fill them with {name}.filled(...)."
        )
    if any(map(is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value)
    if hasattr(value, "getpalette"):
        _require_intensities(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give every row the same length.") from error
    if (parts := array.dtype.names) and len(parts) == 2:  # as HDF5 and MATLAB store complex data
        raise TypeError(
            f"{name} has the fields {parts}, and must be an array of numbers. If those are real "
            f"and imaginary parts, pass {name}[{parts[0]!r}] + 1j * {name}[{parts[1]!r}]."
        )
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must be an array of numbers, but is a {type(value).__name__}.")
    if array.dtype.char in "gG":  # extended precision
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _require_intensities(name: str, image: Any) -> None:
    """Raise if the numbers of a Pillow image are not amounts of light."""
    if image.mode in ("HSV", "LAB"):
        raise ValueError(
            f"{name} is in mode {image.mode}, whose channels are not amounts of light. "
            f"Pass {name}.convert('RGB')."
        )
    if image.mode not in ("P", "PA"):
        return
    # A palette that runs evenly up from black, as a microscope's does, only tints the numbers.
    colours = np.reshape(image.getpalette() or (), (-1, 3)).astype(float)
    if np.abs(colours - np.linspace(0, colours[-1:].sum(0), len(colours))).max(initial=0) > 1:
        raise ValueError(
            f"{name} has a palette, so its numbers are indices of colours and not brightness. Pass "
            f"{name}.convert('RGB'), or 'L' for grey. If the palette only gives false colour to "
            f"measured values, pass np.asarray({name})."
        )


def as_numbers(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> Array:
    """A real array whose entries all satisfy `valid`; `wanted` says that in words.

    Concrete values stay on the host in double precision until a solve picks its own. Those
    that cannot be read cannot raise: they become infinite if invalid, and `solve` says NONFINITE.
    """
    array = value if isinstance(value, jax.Array) else _from_host(name, value)
    if np.iscomplexobj(array):
        raise ValueError(f"{name} must be real and {wanted}, but is complex.")
    if not is_readable(array):
        array = as_array(name, array, finite=False)
        return jnp.where(valid(array), array, jnp.inf)
    host: Any = np.array(array, dtype=float)
    bad = ~(np.isfinite(host) & valid(host))
    if bad.any():
        verb = "is" if host.ndim == 0 else "holds"
        raise ValueError(f"{name} must be finite and {wanted}, but {verb} {host[bad][0]:g}.")
    return host


def as_number(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> Array:
    """Like `as_numbers`, for one number."""
    number = as_numbers(name, value, valid, wanted)
    if number.size != 1:
        raise ValueError(
            f"{name} must be one number, but has shape {number.shape}. "
            "To try several values, map over them with jax.vmap."
        )
    return number.reshape(())


def as_nonnegative(name: str, value: Any) -> Array:
    """One number that is not negative."""
    return as_number(name, value, lambda v: v >= 0, "zero or positive")


def as_positive(name: str, value: Any) -> Array:
    """One number above zero."""
    return as_number(name, value, lambda v: v > 0, "positive")


def trainable(numbers: Any) -> Any:
    """Checked numbers, or None, as JAX arrays. A step of training would make them so, and Equinox
    loads a checkpoint into NumPy's arrays only if their precision is the same."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: a if is_traced(a) else jax.device_put(a), numbers)


def as_count(name: str, value: Any, *, least: int = 1) -> int:
    """A static whole number. 100.0 will do, since .mat files and `1e3` give floats."""
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes, so it cannot be traced. Pass a Python int.")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not float(array.item()).is_integer():
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if array.item() < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(array.item())


def as_shape(name: str, value: Any) -> Shape:
    """A tuple of positive sizes."""
    if np.ndim(value) > 1:
        raise TypeError(f"{name} must be a shape such as (256, 256), not an array. Pass x.shape.")
    sizes = value if np.ndim(value) else (value,)
    return tuple(as_count(f"Each size in {name}", size) for size in sizes)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Use {' or '.join(map(repr, choices))}.")
    return str(value)


def as_axes(axes: Axes) -> Shape | None:
    """`axes` as a hashable tuple, before any shape is known."""
    if axes is None:
        return None
    try:
        cleaned = tuple(operator.index(axis) for axis in np.atleast_1d(axes))
    except TypeError as error:
        raise TypeError(f"axes must be whole numbers, such as (0, 1), but is {axes!r}.") from error
    if not cleaned:
        raise ValueError("axes is empty. Name at least one axis, or pass None.")
    return cleaned


def resolve_axes(axes: Shape, shape: Shape) -> Shape:
    """`axes` counted from the front of `shape`."""
    resolved = tuple(axis % len(shape) for axis in axes if -len(shape) <= axis < len(shape))
    if len(set(resolved)) != len(axes):
        raise ValueError(
            f"axes={axes} does not fit shape {shape}. Name distinct axes below {len(shape)}."
        )
    return resolved


def broadcasts(shape: Shape, target: Shape) -> bool:
    """Whether an array of `shape` can be broadcast to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def require_broadcast(name: str, shape: Shape, target: Shape, target_name: str) -> None:
    """Raise unless an array of `shape` can be broadcast to `target`."""
    if not broadcasts(shape, target):
        raise ValueError(
            f"{name} has shape {shape}, which does not broadcast to {target_name}'s, {target}. "
            f"Give one number, or one for each entry of {target_name}."
        )


def broadcast_to(name: str, array: Array, target: Shape, target_name: str) -> Array:
    """`array` broadcast to `target`."""
    require_broadcast(name, array.shape, target, target_name)
    return jnp.broadcast_to(array, target)
