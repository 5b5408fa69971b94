"""Consoles, control groups and devices."""

import types

import jax
import numpy as np
import psutil
import pytest
from helpers import run_python

import jflex
from jflex.core import memory, solution
from jflex.core.memory import cgroup_limits, host_limit


@pytest.mark.slow
def test_all_that_is_printed_is_ascii():
    assert "nothing to tune" in run_python("-m", "jflex", "--help", PYTHONIOENCODING="ascii")
    assert all(message.isascii() for message in solution._MESSAGES.values())


@pytest.mark.slow
def test_no_advice_to_do_what_was_done():
    run = jax.jit(lambda b: jflex.solve(np.eye(2), b, lam=0, max_steps=1))
    single, double = (run(np.full(2, np.nan, dtype)).message for dtype in ("f4", "f8"))
    assert "float64" in single and "float64" not in double
    with pytest.raises(ValueError, match="b needs") as refusal:
        memory.refuse(jax.ShapeDtypeStruct((10**8, 10**8), "f4"), None, 1)
    assert not any(word in str(refusal.value) for word in ("MMGKS", "float32", "max_steps"))


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/jobs/7/step", "", "memory.max"),
        ("4:memory:/jobs/7/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_nested_control_group(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"2:cpu:/other\n{line}\n")
    job = tmp_path / "sys/fs/cgroup" / folder / "jobs/7"
    (job / "step").mkdir(parents=True)
    (job / "step" / name).write_text("max\n")
    (job / name).write_text("12345\n")
    assert list(cgroup_limits(tmp_path)) == [12345]


def test_the_host_limit_needs_nothing_that_windows_lacks(monkeypatch):
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: types.SimpleNamespace(total=9, available=4)
    )
    assert (host_limit(), host_limit(free=True)) == (9, 4)


def test_idle_devices_add_no_memory(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**6})
    monkeypatch.setattr(jax, "local_devices", lambda: [device] * 8)
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    with pytest.raises(ValueError, match="max_steps=100 needs"):
        jflex.solve(jflex.Blur([1.0], 1001), np.ones(1001), lam=0)
    assert memory.memory_limit(8) == 8 * 10**6
