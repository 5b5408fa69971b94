"""The public names and signatures are a promise, and imports point one way."""

import ast
import dataclasses
import runpy

from helpers import ROOT

import jflex

BUILDER = runpy.run_path(str(ROOT / "docs" / "build_api.py"))


def public_api():
    for module, name, obj in BUILDER["public"]():
        yield f"{module}.{BUILDER['heading'](name, obj)}"
        yield from (f"{module}.{title}" for title, _ in BUILDER["members"](name, obj))
        if name in BUILDER["RECORDS"]:
            fields = (field.name for field in dataclasses.fields(obj))
            yield from (f"{module}.{name}.{key}" for key in fields if not key.startswith("_"))
    yield from (f"jflex.Status.{status.name} = {status.value}" for status in jflex.Status)


def test_names_and_signatures_are_as_released():
    """A line may be added, or gain a keyword-only option. Anything else breaks programs."""
    assert list(public_api()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def test_the_reference_is_current_and_complete():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert page == BUILDER["page"](), "run python docs/build_api.py"
    assert "`: \n" not in page, "a public method has no docstring"


def test_imports_point_one_way():
    shared = {"_inputs", "_numerics", "_solution"}
    allowed = {
        "operators": shared,
        "priors": shared | {"operators"},
        "krylov": shared,
        "rules": shared | {"krylov"},
        "noise": shared | {"operators", "priors"},
        "methods": shared | {"operators", "priors", "krylov", "rules", "noise"},
        "problems": set(),
    }
    for package, others in allowed.items():
        for path in (ROOT / "jflex" / package).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jflex."):
                    assert node.module.split(".")[1] in others | {package}, (path, node.module)
