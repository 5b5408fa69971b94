"""Whether an axis holds channels, such as colours, and not a direction in space."""

from collections.abc import Sequence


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
