"""Takes the files in turn. One that fails gets a sentence, and the rest go on."""

import argparse
import contextlib
import glob
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from jflex.cli import commands
from jflex.cli.cache import keep_compiled_programs, tidy
from jflex.cli.output import Outputs
from jflex.cli.picture import Refusal
from jflex.cli.psf import loaded
from jflex.cli.report import in_flags, say
from jflex.core.findings import JflexWarning


def run(flags: argparse.Namespace) -> int:
    """The exit status: 0 if every file was written."""
    cache = keep_compiled_programs()
    logging.getLogger().addHandler(logging.NullHandler())  # or the readers' remarks get printed
    failed: list[Path] = []
    psf_path, psf = getattr(flags, "psf", None), None
    if psf_path:
        with _attempt(psf_path, failed):
            psf = loaded(psf_path)
        if failed:
            return 1
    sources = [path for pattern in flags.files for path in _matching(pattern)]
    inputs = [*sources, psf_path] if psf_path else sources
    outputs = Outputs(flags.output, len(sources) > 1, flags.overwrite, inputs)
    for source in sources:
        line = None
        with _attempt(source, failed) as caught:
            path, parts = getattr(commands, flags.command)(source, flags, outputs, psf)
            ours = (in_flags(w.message) for w in caught if w.category is JflexWarning)
            warned = "".join(f" WARNING: {text}" for text in dict.fromkeys(ours))
            line = f"{source} -> {path}: {'; '.join(parts)}.{warned}"
        if cache:
            tidy(cache, caught)
        if line:
            say(line)
    return int(bool(failed))


def _matching(pattern: Path) -> list[Path]:
    """The files of this name. Windows' shells leave its wildcards to the program."""
    found = [] if os.path.lexists(pattern) else sorted(glob.glob(str(pattern)))
    return [*map(Path, found)] or [pattern]


@contextlib.contextmanager
def _attempt(path: Path, failed: list[Path]) -> Iterator[list[warnings.WarningMessage]]:
    """Collects the warnings, and turns a failure into a sentence."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield caught
        return
    except Refusal as refusal:
        reason = str(refusal)
    except OSError as error:
        reason = f"cannot be read ({error.strerror or error})."
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        reason = f"could not be solved, most likely for lack of memory ({in_flags(error)[:100]})."
    except ValueError as error:
        reason = f"cannot be done: {in_flags(error)}"
    except Exception as error:  # odd metadata can make a writer raise anything
        reason = (
            f"holds something that jflex did not expect ({type(error).__name__}: "
            f"{in_flags(error)[:100]}), so save it anew, or choose another format with --output."
        )
    failed.append(path)
    say(f"jflex: {path} {reason}", sys.stderr)
