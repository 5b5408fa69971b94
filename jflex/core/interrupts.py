"""Importing JAX is the first second of every run of the command, before it can catch anything."""

import contextlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def quietly_interruptible() -> Iterator[None]:
    """Ctrl-C in here raises as usual, but if it ends the program, no traceback is printed."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        hook, ours = sys.excepthook, interrupt
        sys.excepthook = lambda *raised: None if raised[1] is ours else hook(*raised)
        raise
