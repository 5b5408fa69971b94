"""Write api.md from the docstrings: python docs/build_api.py"""

import dataclasses
import enum
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = ("jflex", "jflex.problems", "jflex.plot")
BASES = ("Method", "Operator", "Prior", "Rule", "StoppingRule")
# Only the library builds these, so their constructors are not public.
RECORDS = (
    "Decomposition",
    "History",
    "Problem",
    "Projected",
    "Solution",
    "StopContext",
    "WeightContext",
)
INTRODUCTION = """# API reference

Built from the docstrings by `python docs/build_api.py`. Public is what this page lists. All else,
the submodules included, is private and may change.
"""


def signature(name: str, function: Any) -> str:
    """The call, without `self` or annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return name + str(inspect.Signature(bare))


def heading(name: str, obj: Any) -> str:
    if name in BASES + RECORDS or isinstance(obj, enum.EnumType):
        return name
    return signature(name, obj.__init__ if inspect.isclass(obj) else obj)


def members(name: str, obj: Any) -> Iterator[tuple[str, Any]]:
    """The public methods and properties of a class, less those that its public base lists."""
    if not inspect.isclass(obj) or isinstance(obj, enum.EnumType):
        return
    listed = {key for base in obj.__mro__[1:] if base.__name__ in BASES for key in dir(base)}
    fields = {field.name for field in dataclasses.fields(obj)}
    for key in sorted(set(dir(obj)) - listed - fields):
        member = getattr(obj, key)
        if isinstance(member, property) and not key.startswith("_"):
            yield f"{name}.{key}", member
        elif inspect.isfunction(member) and (key == "__call__" or not key.startswith("_")):
            yield signature(f"{name}.{key}", member), member


def public() -> Iterator[tuple[str, str, Any]]:
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__, key=str.lower):
            yield module.__name__, name, getattr(module, name)


def markdown(docstring: str) -> str:
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", docstring, flags=re.M)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {8}", "  ", text, flags=re.M)


def page() -> str:
    parts, current = [INTRODUCTION], None
    for module, name, obj in public():
        if module != current:
            parts.append(f"## {module}\n")
            current = module
        parts.append(f"### `{heading(name, obj)}`\n\n{markdown(inspect.cleandoc(obj.__doc__))}\n")
        for title, member in members(name, obj):
            parts.append(f"`{title}`: {markdown(inspect.getdoc(member) or '')}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
