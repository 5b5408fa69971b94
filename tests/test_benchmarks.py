"""The command that writes the manual's tables."""

import re
import sys

from helpers import ROOT

sys.path.append(str(ROOT / "benchmarks"))
import run


def test_every_table_names_a_benchmark_that_exists():
    assert "sparse.products" in run.pages()
    for module, function in (name.split(".") for name in run.pages()):
        source = (ROOT / "benchmarks" / f"{module}.py").read_text(encoding="utf-8")
        assert re.search(rf"^def {function}\(", source, re.M), (module, function)


def test_a_run_replaces_its_own_table_and_nothing_else():
    def page(value, commit, hardware):
        return (
            "| by | hand |\n\nText.\n\n| 1 |\n\n*`a.first` at commit 0, on a CPU.*\n\n"
            f"| x |\n| {value} |\n\n*`a.second` at commit {commit}, on {hardware}.*\nMore.\n"
        )

    written = run.with_table(page(2, "0", "a CPU"), "a.second", "| x |\n| \\3 |", "f", "a GPU")
    assert written == page("\\3", "f", "a GPU")
