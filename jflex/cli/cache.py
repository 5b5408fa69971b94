"""Keeps compiled programs between runs, in a folder that only the user can write to."""

import os
import stat
import sys
from pathlib import Path

import jax


def keep_compiled_programs() -> None:
    """JAX runs what it finds in that folder, so without a private one nothing is kept."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):  # one that the user has set stands
        try:
            folder = _users_caches() / "jflex"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(folder):
                return
        except (OSError, RuntimeError):  # the latter if there is no home
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _users_caches() -> Path:
    named = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    if os.name != "nt":
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return False
    return os.access(folder, os.W_OK | os.X_OK)
