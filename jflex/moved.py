"""Pickles name a class by the module that held it. This leads from there to where it is today."""

import importlib
import sys
import types
from typing import Any

# A module of some release, and the one that now holds the names that it has lost. Both are within
# jflex. A public name needs only a row that leads to "", the package itself.
MOVED = {
    "_causes": "core.findings",
    "_deblur": "imaging.deblur",
    "_solution": "core.solution",
    "_solve": "solver.solve",
    "methods.flexible": "",
    "methods.mmgks": "",
    "operators.blur": "operators.blur.uniform",
    "operators.cone_beam": "operators.tomography.cone_beam",
    "operators.convert": "operators.adapters.convert",
    "operators.convolution": "operators.blur.convolution",
    "operators.fan_beam": "operators.tomography.planar",
    "operators.foreign": "operators.adapters.foreign",
    "operators.fourier": "operators.mri.fourier",
    "operators.functions": "operators.adapters.functions",
    "operators.host": "operators.adapters.host",
    "operators.matrices": "operators.adapters.matrices",
    "operators.packed": "operators.mri.packed",
    "operators.parallel_beam": "operators.tomography.planar",
    "operators.varying_blur": "operators.blur.varying",
    "priors.algebra": "priors.base",
    "priors.lp": "",
    "psfs": "",
    "psfs.bead": "",
    "psfs.blind": "",
    "rules.base": "search.held_out",
    "rules.held_out": "",
    "rules.held_out.rule": "",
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
