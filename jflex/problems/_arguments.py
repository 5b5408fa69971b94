"""Checks of the plain numbers that describe a test problem."""

import math


def require_positive(**values: float) -> None:
    """Raise unless each value is finite and above zero."""
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be finite and positive, but is {value}.")


def require_size(size: int, least: int = 1) -> None:
    """Raise unless `size` is a whole number of at least `least`."""
    if not hasattr(size, "__index__") or size < least:
        raise ValueError(f"size must be a whole number of at least {least}, but is {size!r}.")
