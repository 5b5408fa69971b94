"""Consoles, control groups and devices."""

import re
import types

import jax
import numpy as np
import psutil
import pytest
from helpers import run_python

import jflex
from jflex.core import memory, solution
from jflex.core.memory import cgroup_limits, host_limit
from jflex.core.numerics import norm


@pytest.mark.slow
def test_all_that_is_printed_is_ascii():
    assert "sparse vector" in run_python("-m", "jflex", "--help", PYTHONIOENCODING="ascii")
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


def exported(run, b, platform):
    lowered = jax.export.export(jax.jit(run), platforms=[platform])(b)
    return lowered.mlir_module()


@pytest.mark.parametrize("differentiated", [False, True])
def test_only_a_cpu_loops_over_a_basis(differentiated):
    A, b = jflex.Blur(np.ones((3, 3), "f4"), (64, 64)), np.ones((64, 64), "f4")
    prior = jflex.Lp(1, transform=jflex.Wavelet())

    def run(b):
        options = {"method": jflex.FLSQR(), "lam": 0.1, "max_steps": 30, "gradient": "unrolled"}
        return jflex.solve(A, b, prior=prior, **options).x.sum()

    cpu, cuda = (exported(jax.grad(run) if differentiated else run, b, p) for p in ("cpu", "cuda"))
    with_basis = re.compile(r"dot_general.*tensor<3[01]x4096xf32>")
    assert cuda.count("stablehlo.while") == 1 + differentiated < cpu.count("stablehlo.while")
    assert with_basis.search(cuda) and not with_basis.search(cpu)


def test_no_product_is_left_at_an_accelerator_s_default_precision():
    mask = np.random.default_rng(0).random((128, 128)) < 0.2
    A = jflex.Fourier(mask, coils=np.ones((4, 128, 128), "c8"))
    text = exported(
        lambda b: jflex.solve(A, b, prior=jflex.TV()).x, np.ones(A.out_shape, "c8"), "cuda"
    )
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8"])
@pytest.mark.parametrize("size", [3, 256, 257])
def test_a_norm_holds_over_the_whole_range(dtype, size):
    x = np.random.default_rng(0).standard_normal(size) * (1 + 1j if dtype == "c8" else 1)
    reach = np.finfo(dtype).maxexp - 16
    for exponent in np.linspace(-reach, reach, 57).round():
        found = float(norm(jax.numpy.asarray(x * 2**exponent, dtype))) / 2**exponent
        assert np.isclose(found, np.linalg.norm(x), rtol=8 * np.finfo(dtype).eps)
    assert np.isnan(norm(jax.numpy.asarray(x * np.nan, dtype)))
