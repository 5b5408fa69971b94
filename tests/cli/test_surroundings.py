"""The command in a shell, a terminal and a cache that are not as it would like."""

import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import jflex
from jflex.cli import cache

IMAGE = np.random.default_rng(0).random((20, 24))


def started(setup, **pipes):
    """The command in a process of its own, after these lines."""
    np.save("a.npy", IMAGE)
    code = f"import signal, sys, time\n{setup}\nfrom jflex.cli.main import main\nsys.exit(main())"
    command = [sys.executable, "-c", code, "deblur", "a.npy", "--psf", "flat.npy"]
    environment = os.environ | {"XDG_CACHE_HOME": str(Path.cwd())}
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment, **pipes)


def test_wildcards_that_the_shell_left_are_expanded(quick):
    for name in "a1.npy", "a2.npy", "a[1].npy":
        np.save(name, IMAGE)
    assert quick("deblur", "a?.npy", "--psf", "flat.npy", "-o", "out").returncode == 0
    assert sorted(os.listdir("out")) == ["a1.npy", "a2.npy"]
    assert quick("deblur", "a[1].npy", "--psf", "flat.npy").stdout.startswith("a[1].npy ->")
    assert "b*.npy does not exist" in quick("deblur", "b*.npy").stderr


def test_the_librarys_warnings_are_shown_whoever_called_it_and_no_others(quick, monkeypatch):
    def deblur(image, psf, stand_in=jflex.deblur, **options):
        caller = compile("jflex.estimate_psf(np.ones((9, 9)))", "/envs/jax/bin/jflex", "eval")
        eval(caller, {"jflex": jflex, "np": np})
        warnings.warn("of another library", stacklevel=1)
        return stand_in(image, psf, **options)

    monkeypatch.setattr(jflex, "deblur", deblur)
    line = quick("deblur", "flat.npy").stdout
    assert "No blur could be found" in line and "another" not in line


def test_a_private_file_stays_private(quick):
    Path("out.npy").touch(0o600)
    assert quick("deblur", "flat.npy", "-o", "out.npy", "--overwrite").returncode == 0
    assert Path("out.npy").stat().st_mode & 0o777 == 0o600


def test_the_cache_has_a_limit_and_keeps_no_cut_entry(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    for age in range(4):
        (entry := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(entry, (1e9 - age, 1e9))
    cache.tidy(tmp_path, [])
    assert sorted(os.listdir(tmp_path)) == ["0-cache", "1-cache"]
    text = "Error reading persistent compilation cache entry for 'jit_abs'"
    cache.tidy(tmp_path, [warnings.WarningMessage(UserWarning(text), UserWarning, "", 0)])
    assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_ctrl_c_as_it_starts_shows_no_traceback(quick):
    hook = "lambda event, a: event == 'import' and a[0] == 'jax' and signal.raise_signal(2)"
    process = started(f"signal.signal(2, signal.default_int_handler); sys.addaudithook({hook})")
    assert process.communicate(timeout=60)[1] == "" and process.returncode != 0


@pytest.mark.slow
def test_a_closed_pipe_shows_no_traceback(quick):
    reader, writer = os.pipe()
    os.close(reader)
    process = started("import numpy; numpy.save('a.npy', [[numpy.nan] * 9] * 9)", stdout=writer)
    os.close(writer)
    assert process.communicate(timeout=60)[1].count("\n") == 1 and process.returncode == 141


@pytest.mark.slow
def test_a_closed_terminal_leaves_no_hidden_file(quick):
    sleepy = "import jflex; jflex.deblur = lambda *a, **k: time.sleep(60)"
    process = started(f"signal.signal(signal.SIGHUP, signal.SIG_DFL); {sleepy}")
    while not list(Path().glob(".jflex-*")) and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGHUP)
    process.communicate(timeout=60)
    assert process.returncode == 130 and not list(Path().glob(".jflex-*"))
