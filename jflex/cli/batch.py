"""Takes the files in turn. One that fails gets a sentence, and the rest go on."""

import argparse
import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from jflex.cli import commands
from jflex.cli.cache import keep_compiled_programs
from jflex.cli.output import Outputs
from jflex.cli.picture import Refusal
from jflex.cli.psf import loaded
from jflex.cli.report import in_flags, say


def run(flags: argparse.Namespace) -> int:
    """The exit status: 0 if every file was written."""
    keep_compiled_programs()
    logging.getLogger().addHandler(logging.NullHandler())  # or the readers' remarks get printed
    failed: list[Path] = []
    psf_path, psf = getattr(flags, "psf", None), None
    if psf_path:
        with _attempt(psf_path, failed):
            psf = loaded(psf_path)
        if failed:
            return 1
    inputs = [*flags.files, psf_path] if psf_path else flags.files
    outputs = Outputs(flags.output, len(flags.files) > 1, flags.overwrite, inputs)
    for source in flags.files:
        with _attempt(source, failed) as caught:
            path, parts = getattr(commands, flags.command)(source, flags, outputs, psf)
            ours = (in_flags(w.message) for w in caught if _concerns_the_picture(w))
            warned = "".join(f" WARNING: {text}" for text in dict.fromkeys(ours))
            say(f"{source} -> {path}: {'; '.join(parts)}.{warned}")
    return int(bool(failed))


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
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = f"cannot be read ({error.strerror or error})."
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        reason = f"could not be solved, most likely for lack of memory ({in_flags(error)[:100]})."
    except ValueError as error:
        reason = f"cannot be done: {in_flags(error)}"
    except Exception as error:  # odd metadata can make a writer raise anything
        reason = f"cannot be done ({type(error).__name__}: {in_flags(error)[:100]})."
    failed.append(path)
    say(f"jflex: {path} {reason}", sys.stderr)


def _concerns_the_picture(warning: warnings.WarningMessage) -> bool:
    """The library's own warnings, and not those of a reader or of a cache that is full."""
    others = ("jax", "PIL", "tifffile", "astropy")
    return warning.category is UserWarning and not set(others) & set(Path(warning.filename).parts)
