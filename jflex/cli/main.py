"""The command's way in, which needs none of the readers to show its help."""

import signal
import sys
from collections.abc import Sequence

from jflex.cli.flags import parser

COMMANDS = ("deblur", "psf")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    flags = (top := parser()).parse_args(arguments)
    if flags.command == "deblur" and flags.bead and not flags.psf:
        top.error("--bead says what the file of --psf shows, so give --psf too")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too tidies up
    try:
        from jflex.cli.batch import run

        return run(flags)
    except ModuleNotFoundError as error:
        print(f"jflex: {error.name} is missing, so run pip install '.[cli]'.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jflex: stopped, and the file in hand was not written.", file=sys.stderr)
        return 130
