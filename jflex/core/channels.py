"""Whether an axis holds channels, such as colours, and not a direction in space."""

from collections.abc import Sequence

from jflex.core.inputs import Shape, resolve_axes


def may_be_channels(length: int) -> bool:
    """Whether an axis is short enough for that: grey or colour, with or without alpha."""
    return length <= 4


def is_rgb(length: int) -> bool:
    """Whether an axis of channels holds red, green and blue, and perhaps alpha."""
    return length in (3, 4)


def channel_axis_of(shape: Sequence[int], *, surely: bool = False) -> int | None:
    """The end of an image that looks like its channels, with the last preferred; or None.

    That is for a caller who knows that one axis is spare. With `surely` the array may well be a
    small volume, so only the usual layout of a colour photograph counts.
    """
    if surely:
        return 2 if len(shape) == 3 and shape[2] == 3 and min(shape[:2]) >= 16 else None
    return next((axis for axis in (len(shape) - 1, 0) if may_be_channels(shape[axis])), None)


def plane_of(shape: Shape, axes: Shape | None, prior: str) -> Shape:
    """The axes of the rows and the columns, for a prior on pictures that was given these `axes`."""
    if axes is not None:
        found = sorted(resolve_axes(axes, shape))
    else:
        found = list(range(2 if len(shape) == 3 and channel_axis_of(shape) else len(shape)))
    if len(found) < 2:
        raise ValueError(
            f"prior={prior} filters pictures, but x of shape {shape} has only one axis "
            "to filter along. Give A the picture's own shape, as as_operator(A, in_shape=...) "
            "does; or for a signal use jflex.TV()."
        )
    return tuple(found[-2:])


def colour_axis_of(shape: Shape, axes: Shape | None, plane: Shape) -> int | None:
    """The axis of red, green, blue and perhaps alpha beside that plane, if there is one."""
    if len(shape) != 3 or not (plane == (0, 1) if axes is None else len(axes) == 2):
        return None
    return axis if is_rgb(shape[axis := 3 - sum(plane)]) else None
