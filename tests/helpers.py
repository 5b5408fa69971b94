"""Small problems and comparisons that several test files share."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.optimize

import jflex

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
QUICKLY = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # for programs that compile longer than they run


def data_file(name):
    """A file of other people's data, which is not in the repository."""
    path = Path(os.environ.get("JFLEX_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is third-party data; put it in a folder and set JFLEX_DATA")
    return path


def slow(*values):
    """A parameter set that only the full run takes."""
    return pytest.param(*values, marks=pytest.mark.slow)


class After(jflex.StoppingRule):
    """Stop after so many steps. The count is traced, so that every count shares one compilation."""

    steps: float = eqx.field(converter=float)

    def should_stop(self, context):
        return context.step.astype(self.steps.dtype) >= self.steps


def random(shape, seed=0, dtype=float):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def small_problem(m=40, n=32, *, dtype=float, decay=2.0, noise=0.02, seed=0):
    """A dense problem with singular values from 1 to 10**-decay, and a sparse solution."""
    rank = min(m, n)
    U, V = (np.linalg.qr(random((k, rank), seed + k, dtype))[0] for k in (m, n))
    V = U + 0.05 * V if m == n else V  # near normal, which FGMRES needs
    A = U * np.logspace(0, -decay, rank) @ V.conj().T
    x = random(n, seed + 1, dtype) * (np.arange(n) % 5 == 0)
    e = random(m, seed + 2, dtype)
    e *= noise * np.linalg.norm(A @ x) / np.linalg.norm(e)
    return SimpleNamespace(A=A, b=A @ x + e, x=x, noise=np.linalg.norm(e))


def gap(a, b):
    """‖a − b‖ / ‖b‖."""
    a, b = np.asarray(a), np.asarray(b)
    assert a.shape == b.shape
    return np.linalg.norm(a.astype(complex) - b) / np.linalg.norm(b.astype(complex))


def matrix_of(fn, shape):
    """The dense matrix of a linear function."""
    units = np.eye(np.prod(shape, dtype=int)).reshape(-1, *shape)
    return np.asarray(jax.vmap(lambda x: fn(x).ravel())(units)).T


def check_gradient(loss, parameters, gradient=None, *, step=1e-6, tolerance=1e-5):
    """Compare the gradient with central differences, along a random direction in each leaf."""
    loss = jax.jit(loss)
    gradient = jax.jit(jax.grad(loss))(parameters) if gradient is None else gradient
    leaves, tree = jax.tree.flatten(parameters)
    for i, (path, slope) in enumerate(jax.tree.leaves_with_path(gradient)):
        leaf = np.asarray(leaves[i])
        direction = random(leaf.size, i, leaf.dtype).reshape(leaf.shape) * np.abs(leaf).mean()
        up, down = (
            float(loss(tree.unflatten([*leaves[:i], leaf + h * direction, *leaves[i + 1 :]])))
            for h in (step, -step)
        )
        expected = (up - down) / (2 * step)
        assert abs(expected) > 1e-7 * abs(up), f"{path} has no effect, so this checks nothing"
        found = np.sum(np.asarray(slope) * direction).real
        assert found == pytest.approx(expected, rel=tolerance, abs=1e-14 / step * abs(up)), path


def lbfgsb(objective, lower, upper, size=32):
    """SciPy's minimiser of a smooth objective within bounds."""
    both = jax.jit(jax.value_and_grad(objective))
    bounds = scipy.optimize.Bounds(np.broadcast_to(lower, size), np.broadcast_to(upper, size))
    start, options = (
        np.linspace(0.1, 0.4, size),
        {"ftol": 0, "gtol": 1e-12, "maxiter": 20000, "maxcor": 50},
    )
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, both(x))), start, jac=True, bounds=bounds, options=options
    ).x


def lasso(A, b, lam):
    """The minimiser of ‖Ax − b‖² + λ‖x‖₁, by restarted FISTA in double precision."""
    A = np.asarray(A, np.result_type(A, b, float))
    step, t = 1 / np.linalg.norm(A, 2) ** 2, 0
    x = y = np.zeros_like(A[0])
    for _ in range(20_000):
        moved = y + step * ((b - A @ y).conj() @ A).conj()
        new = moved * np.maximum(1 - step * lam / 2 / np.maximum(abs(moved), 1e-300), 0)
        if np.linalg.norm(new - y) <= 1e-13 * np.linalg.norm(new):
            break
        t = 0 if np.vdot(y - new, new - x).real > 0 else t + 1
        x, y = new, new + t / (t + 3) * (new - x)
    return new


def updates_to_resume(setup, arguments, stop_after, folder):
    """Run a training script whole, and again with an interruption, into whole.npz and resumed.npz.
    `setup` imports it as `script`. The result is how many updates the resumed run took."""
    code = f"""
import sys
sys.path.insert(0, sys.argv[1])
{setup}
update, done = script.update, []

def interrupted(*arguments):
    if len(done) == {stop_after}:
        raise KeyboardInterrupt
    done.append(None)
    return update(*arguments)

def run(out):
    script.main([".", "--out", out, *{arguments.split()}])

run("whole.npz")
script.update = interrupted
try:
    run("resumed.npz")
except KeyboardInterrupt:
    done.clear()
    run("resumed.npz")
print(len(done))
"""
    return int(run_python("-c", code, ROOT / "training", cwd=folder))


def run_python(*arguments, program=sys.executable, cwd=None, **environment):
    """Run a fresh interpreter, with JAX's default configuration, and return what it printed."""
    done = subprocess.run(
        [program, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
