"""Refuses what is too large, from its header alone."""

from jflex.cli.picture import Refusal
from jflex.core.memory import host_limit

MOST_IN_A_FRAME, MOST_IN_A_FILE = 10**9, 10**11  # values
_BYTES = 48  # of memory for each value of a frame, which is the least that a solve in tiles takes


def require_room(frame: int, whole: int = 0) -> None:
    """For a file with this many values in each frame, and in all."""
    for count, most, where in ((frame, MOST_IN_A_FRAME, "frame"), (whole, MOST_IN_A_FILE, "file")):
        if count > most:
            raise Refusal(
                f"declares {count:,} values, where the limit is {most:,} in a {where}, so split it."
            )
    if frame * _BYTES > (free := host_limit(free=True)):
        raise Refusal(
            f"needs {frame * _BYTES / 1e9:.1f} GB of memory or more, and {free / 1e9:.1f} GB are "
            "free, so crop it or split it."
        )
