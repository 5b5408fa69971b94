"""Compare an array's shape with an operator's, and name the likely mistake."""

import itertools
import operator

from jaxtyping import Array

from jflex.core.inputs import Shape


def check_shape(name: str, shape: Shape, expected: Shape, role: str, matrix: bool = False) -> None:
    """Raise unless the shapes agree. `matrix` says that A came as a bare array."""
    if shape != expected:
        cure = _cure(name, shape, expected, matrix)
        raise ValueError(f"{name} has shape {shape}, but A's {role} has shape {expected}. {cure}")


def fit_shape(name: str, array: Array, expected: Shape, role: str, matrix: bool = False) -> Array:
    """`array` in the expected shape, give or take axes of length one, as in a MATLAB column."""
    if squeezed(array.shape) == squeezed(expected):
        return array.reshape(expected)
    check_shape(name, array.shape, expected, role, matrix)
    return array


def squeezed(shape: Shape) -> Shape:
    """The shape without its axes of length one."""
    return tuple(size for size in shape if size != 1)


def _cure(name: str, shape: Shape, expected: Shape, matrix: bool) -> str:
    given, wanted = squeezed(shape), squeezed(expected)
    if given != wanted and sorted(given) == sorted(wanted):
        return _reordering(name if given == shape else f"{name}.squeeze()", given, wanted)
    if _merges(given, wanted) or _merges(wanted, given):
        looks = "It looks flattened" if len(given) < len(wanted) else "The sizes agree"
        return f"{looks}: pass {name}.reshape({expected}), with order='F' if it is MATLAB's."

    extra = len(shape) - len(expected)
    if extra > 0 and shape[extra:] == expected:
        cure, part = "It looks like a batch: map over its leading axis with jax.vmap.", "{}"
    elif extra > 0 and shape[:-extra] == expected:
        cure, part = (
            "Its last axis looks like colour channels or a batch: build A for the whole shape, "
            "or map over that axis with jax.vmap(..., in_axes=-1).",
            "..., {}",
        )
    elif len(expected) == 1 and matrix:
        return (
            "A needs a row for each entry of b and a column for each entry of x. A bare array is "
            "taken for a matrix, so a PSF must come as jflex.Blur(psf, b.shape)."
        )
    else:
        return f"Build A for this shape, or pass the {name} that A was built for."
    if shape not in ((2, *expected), (*expected, 2)):
        return cure
    joined = f"{name}[{part.format(0)}] + 1j * {name}[{part.format(1)}]"
    cure = cure[0].lower() + cure[1:]
    return f"If it holds real and imaginary parts, pass {joined}. If not, {cure}"


def _reordering(name: str, given: Shape, wanted: Shape) -> str:
    if len(given) == 2:
        return f"It looks transposed: pass {name}.T."
    # Axes of equal length keep their order, as rows and columns do when coils or angles move.
    places = {size: iter([i for i, n in enumerate(given) if n == size]) for size in given}
    order = tuple(next(places[size]) for size in wanted)
    doubt = "" if len(places) == len(given) else ", and check the order of those of equal length"
    return f"Its axes look to be in another order: pass {name}.transpose{order}{doubt}."


def _merges(flat: Shape, shape: Shape) -> bool:
    """Whether `flat` is `shape` with some neighbouring axes merged. Any other reshape would
    scramble the entries."""
    few, many = ([1, *itertools.accumulate(sizes, operator.mul)] for sizes in (flat, shape))
    return few[-1] == many[-1] and set(few) <= set(many)
