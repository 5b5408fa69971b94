"""Keeps compiled programs between runs, in a folder that only the user can write to."""

import contextlib
import os
import stat
import warnings
from collections.abc import Iterable
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 500_000_000


def keep_compiled_programs() -> Path | None:
    """The folder, if it is ours to tidy. JAX runs what it finds there, so without a private one
    nothing is kept."""
    folder = None
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):  # one that the user has set stands
        try:
            folder = platformdirs.user_cache_path("jflex", appauthor=False, opinion=False)
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(folder):
                return None
        except (OSError, RuntimeError):  # the latter if there is no home
            return None
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return folder


def tidy(folder: Path, caught: Iterable[warnings.WarningMessage]) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit. JAX warns
    of an entry that is cut, but neither names its file nor replaces it, so then all are deleted."""
    is_cut = any("persistent compilation cache" in str(one.message) for one in caught)
    room = 0 if is_cut else _MOST_BYTES
    with contextlib.suppress(OSError):  # another run may be at it too
        for entry in sorted(folder.glob("*-cache"), key=os.path.getatime, reverse=True):
            if (room := room - entry.stat().st_size) <= 0:
                entry.unlink()


def _is_private(folder: Path) -> bool:
    if os.name != "nt":
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return False
    return os.access(folder, os.W_OK | os.X_OK)
