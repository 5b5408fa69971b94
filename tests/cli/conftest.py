import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jflex
from jflex.cli import batch, flags


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def installed(tmp_path, cache, monkeypatch):
    """Runs the installed command in an empty folder, with JAX's default configuration."""
    monkeypatch.chdir(tmp_path)
    program = shutil.which("jflex", path=Path(sys.executable).parent)
    clean = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}

    def run(*arguments, launch=subprocess.run, env=None, first=None):
        environment = clean | {"XDG_CACHE_HOME": str(cache), "PYTHONUTF8": "1"} | (env or {})
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        setup = f"import os, resource, signal, sys; {first}; os.execv(sys.argv[1], sys.argv[1:])"
        wrapper = [sys.executable, "-c", setup] if first else []
        return launch([*wrapper, program, *map(str, arguments)], env=environment, **pipes)

    return run


@pytest.fixture
def quick(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, with a `deblur` that notes its arguments and adds
    `quick.shift`, which is 1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch, "keep_compiled_programs", lambda: None)
    calls = []

    def deblur(image, psf, **options):
        calls.append(SimpleNamespace(image=image, psf=psf, **options))
        x = np.asarray(image, float) + run.shift
        return SimpleNamespace(x=x, lam=1, status=jflex.Status.CONVERGED, psf=None, srgb=True)

    def run(*arguments):
        calls.clear()
        status = batch.run(flags.parsed([*map(str, arguments)]))
        out, err = capsys.readouterr()
        return SimpleNamespace(returncode=status, stdout=out, stderr=err, calls=list(calls))

    run.shift = 1
    monkeypatch.setattr(jflex, "deblur", deblur)
    np.save("flat.npy", np.outer([1, 2, 1], [1, 3, 2]))
    np.save("deep.npy", np.multiply.outer([1, 9, 1], np.load("flat.npy")))
    return run
