"""The public names and signatures are a promise."""

import dataclasses
import enum
import importlib
import inspect
import re

from helpers import ROOT

import jflex
from jflex.cli.flags import parser
from jflex.priors.transforms.base import AbstractTransform

MODULES = ("jflex", "jflex.problems", "jflex.plot")
BASES = ("Method", "NoiseModel", "Operator", "Preconditioner", "Prior", "Rule", "StoppingRule")
# Only the library builds these, so their constructors are not public.
RECORDS = (
    "Decomposition",
    "History",
    "NoiseContext",
    "PreconditionerContext",
    "Problem",
    "Projected",
    "Solution",
    "StopContext",
    "WeightContext",
)
# What the solvers ask of a transform is theirs alone. Users bring their own through `Transform`.
TRANSFORM_SEAMS = set(dir(AbstractTransform)) - {"__call__", "adjoint", "inverse"}


def signature(name, function):
    """The call, without `self` or annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return name + re.sub(r"<[^=]*>", "...", str(inspect.Signature(bare)))


def heading(name, obj):
    if name in BASES + RECORDS or isinstance(obj, enum.EnumType):
        return name
    return signature(name, obj.__init__ if inspect.isclass(obj) else obj)


def members(name, obj):
    """The public methods and properties of a class, less those that its public base lists."""
    if not inspect.isclass(obj) or isinstance(obj, enum.EnumType):
        return
    listed = {key for base in obj.__mro__[1:] if base.__name__ in BASES for key in dir(base)}
    listed |= TRANSFORM_SEAMS if issubclass(obj, AbstractTransform) else set()
    fields = {field.name for field in dataclasses.fields(obj)}
    for key in sorted(set(dir(obj)) - listed - fields):
        member = getattr(obj, key)
        if isinstance(member, property) and not key.startswith("_"):
            yield f"{name}.{key}", member
        elif inspect.isfunction(member) and (key == "__call__" or not key.startswith("_")):
            yield signature(f"{name}.{key}", member), member


def public():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__, key=str.lower):
            yield module.__name__, name, getattr(module, name)


def public_api():
    for module, name, obj in public():
        yield f"{module}.{heading(name, obj)}"
        yield from (f"{module}.{title}" for title, _ in members(name, obj))
        if name in RECORDS:
            fields = (field.name for field in dataclasses.fields(obj))
            yield from (f"{module}.{name}.{key}" for key in fields if not key.startswith("_"))
    yield from (f"jflex.Status.{status.name} = {status.value}" for status in jflex.Status)
    yield from command_flags()


def command_flags():
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    for name, command in {"": parser(), **commands}.items():
        for action in (action for action in command._actions if action.dest != "command"):
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            yield " ".join(filter(None, ("jflex", name, ", ".join(action.option_strings), value)))


def test_names_and_signatures_are_as_released():
    """A line may be added, or gain a keyword-only option. Anything else breaks programs."""
    assert list(public_api()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def test_the_reference_is_complete():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert set(re.findall(r"^::: jflex\.(\w+)", pages, re.M)) == {
        *jflex.__all__,
        "problems",
        "plot",
    }
    for _, name, obj in public():
        assert all(inspect.getdoc(member) for _, member in [(name, obj), *members(name, obj)]), name
