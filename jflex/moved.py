"""Pickles name a class by the module that held it. This leads from there to where it is today."""

import functools
import sys
import types
from typing import Any

# Modules of some release, within jflex, that have lost only public names; and the others, each with
# the module that now holds its private ones.
_PUBLIC = """
    _deblur _solve methods.flexible methods.mmgks operators.blur operators.cone_beam
    operators.fan_beam operators.fourier operators.parallel_beam priors.lp psfs psfs.bead
    psfs.blind rules.held_out rules.held_out.rule
"""
MOVED = dict.fromkeys(_PUBLIC.split(), "") | {
    "_causes": "core.findings",
    "_solution": "core.solution",
    "operators.convert": "operators.adapters.convert",
    "operators.convolution": "operators.blur.convolution",
    "operators.foreign": "operators.adapters.foreign",
    "operators.functions": "operators.adapters.functions",
    "operators.host": "operators.adapters.host",
    "operators.matrices": "operators.adapters.matrices",
    "operators.packed": "operators.mri.packed",
    "operators.varying_blur": "operators.blur.varying",
    "priors.algebra": "priors.base",
    "priors.transforms": "priors.transforms.base",
    "rules.base": "search.held_out",
}


def forward_old_paths() -> None:
    """Have each old module, whether or not it still exists, look up the names that it has lost."""
    for old, new in MOVED.items():
        module = sys.modules.setdefault(f"jflex.{old}", types.ModuleType(f"jflex.{old}"))
        vars(module)["__getattr__"] = functools.partial(_look_up, new)


def _look_up(home: str, name: str) -> Any:
    if name in sys.modules["jflex"].__all__:
        return getattr(sys.modules["jflex"], name)
    if not home or name.startswith("__"):  # such as `__path__`, which would make it a package
        raise AttributeError(name)
    return getattr(sys.modules[f"jflex.{home}"], name)
