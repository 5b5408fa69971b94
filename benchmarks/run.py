"""Run benchmarks, and write their tables into the manual.

    python benchmarks/run.py [NAME ...]

Under each table is a caption that names the function which makes it, such as `sparse.products`.
Give such names, or a module's, or none for all. Run nothing else meanwhile. A benchmark that lacks
its data, a rival or a GPU fails, and its table stays as it was. If the code has changes that are
not committed, tables are only printed.
"""

import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
CODE = "jflex", "benchmarks", "tests/cases.py"
TABLE = re.compile(r"(?:^\|.*\n)+\n\*`(\w+\.\w+)` at commit .*\n", re.M)


def pages() -> dict[str, Path]:
    """Where each table is."""
    found = sorted(ROOT.glob("docs/*.md"))
    return {name: page for page in found for name in TABLE.findall(page.read_text("utf-8"))}


def with_table(text: str, name: str, table: str, commit: str, hardware: str) -> str:
    new = f"{table}\n\n*`{name}` at commit {commit}, on {hardware}.*\n"
    return TABLE.sub(lambda old: new if old[1] == name else old[0], text)


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def measure(name: str) -> None:
    commit, changed = git("rev-parse", "--short", "HEAD"), git("status", "--porcelain", *CODE)
    module, function = name.split(".")
    table = getattr(importlib.import_module(module), function)()
    if not changed:
        page, hardware = pages()[name], importlib.import_module("common").hardware()
        text = with_table(page.read_text("utf-8"), name, table, commit, hardware)
        page.write_text(text, "utf-8")


def succeeds(name: str) -> bool:
    """Each gets a process that has compiled nothing, and in which BLAS has every core."""
    pinned = "OPENBLAS_", "OMP_NUM_THREADS", "JAX_COMPILATION_CACHE_DIR"
    environment = {key: value for key, value in os.environ.items() if not key.startswith(pinned)}
    environment["PYTHONPATH"] = os.pathsep.join(str(ROOT / f) for f in ("", "benchmarks", "tests"))
    print(f"\n{name}", flush=True)
    command = sys.executable, "-c", f"import run; run.measure({name!r})"
    return subprocess.run(command, env=environment).returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known := pages()))
    asked = parser.parse_args().names
    if unknown := set(asked) - {*known, *(name.split(".")[0] for name in known)}:
        parser.error(f"there is no {', '.join(sorted(unknown))}. Choose from {', '.join(known)}")
    chosen = [name for name in known if not asked or {name, name.split(".")[0]} & set(asked)]
    if failed := [name for name in chosen if not succeeds(name)]:
        sys.exit(f"These failed, and their tables are as they were: {', '.join(failed)}")
