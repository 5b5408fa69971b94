"""Pickles name a class by the module that held it. This leads from there to where it is today."""

import importlib
import sys
import types
from typing import Any

# A module of some release, and the one that now holds the names that it has lost. Both are within
# jflex. A public name needs only a row that leads to "", the package itself.
MOVED = {
    "methods.flexible": "",
    "methods.mmgks": "",
    "priors.algebra": "priors.base",
    "priors.lp": "",
}


def forward_old_paths() -> None:
    """Have each old module, whether or not it still exists, look up what it lacks in the new."""
    for old, new in MOVED.items():
        module = sys.modules.setdefault(f"jflex.{old}", types.ModuleType(f"jflex.{old}"))

        def look_up(name: str, home: str = f"jflex.{new}".rstrip(".")) -> Any:
            if name.startswith("__"):  # such as `__path__`, which would make it a package
                raise AttributeError(name)
            return getattr(importlib.import_module(home), name)

        vars(module)["__getattr__"] = look_up
