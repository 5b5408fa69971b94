"""Imports point one way, and the parts meet only at their seams."""

import ast
import graphlib
import re

import pytest
from helpers import ROOT

# From the bottom up. A part may import itself and those before it.
PARTS = [
    *("core", "operators", "priors", "noise", "posing", "krylov", "rules", "methods", "loop"),
    *("search", "solver", "imaging", "moved", "__init__", "problems", "plot", "cli", "__main__"),
]
# Where arguments come in, they are checked against the base classes that users derive from.
CHECKS_OF_ARGUMENTS = {
    "solver": {"Operator", "Rule", "SmallResidual", "Validation"},
    "cli": {"Finding"},
    "plot": {"Solution"},
    "__main__": {"Blur"},
}


def module_at(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def part_of(module):
    return (*module.split("."), "__init__")[1]


TREES = {
    module_at(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "jflex").rglob("*.py")
}


def imported(tree):
    """Every module of ours that is imported, inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if name in TREES else node.module for name in names} & set(TREES)


def classes_tested_for(tree):
    """The names in `isinstance(x, C)`, `issubclass(x, C)`, `type(x) is C` and `case C()`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            tested = node.args[1:]
        elif isinstance(node, ast.Compare) and re.match(r"type\(|.*__class__", ast.unparse(node)):
            tested = node.comparators
        else:
            tested = [node.cls] if isinstance(node, ast.MatchClass) else []
        yield from (name for node in tested for name in re.findall(r"\w+", ast.unparse(node)))


def test_the_checks_see_what_is_hidden():
    tree = ast.parse(
        "if TYPE_CHECKING:\n    from jflex.loop import run\n"
        "def f(x):\n    import jflex.plot\n    return type(x) in (TV, Lp) or isinstance(x, A | B)"
    )
    assert set(imported(tree)) == {"jflex.loop.run", "jflex.plot"}
    assert set(classes_tested_for(tree)) == {"TV", "Lp", "A", "B"}


def test_every_part_has_its_place():
    assert set(map(part_of, TREES)) == set(PARTS)


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_down(part):
    for module in (module for module in TREES if part_of(module) == part):
        for other in imported(TREES[module]):
            assert PARTS.index(part_of(other)) <= PARTS.index(part), (module, other)


def test_the_command_uses_only_the_public_api_and_the_core():
    for module in (module for module in TREES if part_of(module) == "cli"):
        assert set(map(part_of, imported(TREES[module]))) <= {"cli", "core", "__init__"}, module


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imported(tree)) for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_part_tests_for_the_class_of_another():
    homes = {}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes.setdefault(node.name, set()).add(part_of(module))
    found = {
        (module, name)
        for module, tree in TREES.items()
        for name in classes_tested_for(tree)
        if part_of(module) not in homes.get(name, {part_of(module)})
        and name not in CHECKS_OF_ARGUMENTS.get(part_of(module), ())
    }
    assert not found


def test_no_part_uses_the_underscore_names_of_another():
    def private(node):
        return isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)

    for part in PARTS:
        nodes = [node for m, tree in TREES.items() if part_of(m) == part for node in ast.walk(tree)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {"_asdict", "_replace"}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        for node in filter(private, nodes):
            assert ast.unparse(node.value) in ("self", "cls") or node.attr in own, (part, node.attr)
