"""The command's way in, which needs none of the readers to show its help."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence

from jflex.cli.flags import parsed

COMMANDS = ("deblur", "psf")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    flags = parsed(arguments)
    for number in signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, signal.default_int_handler)  # so that these too tidy up
    try:
        from jflex.cli.batch import run

        return run(flags)
    except ModuleNotFoundError as error:
        return _ended(f"{error.name} is missing, so run pip install '.[cli]'.", 1)
    except KeyboardInterrupt:
        return _ended("stopped, and the file in hand was not written.", 130)
    except OSError as error:  # a file's own errors never come this far
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it at exit
        return _ended(f"stopped, since its lines cannot be printed ({error.strerror}).", 141)


def _ended(reason: str, status: int) -> int:
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(f"jflex: {reason}", file=sys.stderr)
    return status
