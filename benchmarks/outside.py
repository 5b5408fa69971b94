"""Rivals that pin their own dependencies, each run by its own interpreter.

`Outside` starts this file there. It tunes the rival on the problem given, and then runs it once
whenever it is asked, so that the two sides of a race can take turns.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Entry = tuple[Callable[[], Any], str]  # a run, and what it is


class Outside:
    """A rival, in the interpreter that the variable NAME_PYTHON names, where NAME is the first
    word of its function here. Call it for one run, and for any text that the run returns."""

    def __init__(self, name: str, **arrays: Any) -> None:
        if (variable := f"{name.split('_')[0].upper()}_PYTHON") not in os.environ:
            sys.exit(f"Set {variable} to the interpreter of an environment that has that rival.")
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder) / "problem.npz", **arrays)
            command = [os.environ[variable], __file__, name, file]
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self.process = subprocess.Popen(command, cwd=folder, **pipes)
            self.description = self._answer()

    def __call__(self) -> str:
        print(file=self.process.stdin, flush=True)
        return self._answer()

    def close(self) -> None:
        self.process.communicate()

    def _answer(self) -> str:
        for line in self.process.stdout:
            if line.startswith("answer:"):
                return line.removeprefix("answer:").strip()
        raise RuntimeError("The rival failed; its own message is above.")


def error_of(x: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth))


def unturned_error(x: Any, truth: np.ndarray) -> float:
    """The error, whichever way a library lays out its image."""
    x = np.squeeze(x)
    return min(error_of(np.rot90(side, k), truth) for side in (x, x.T) for k in range(4))


def scico(b: Any, psf: Any, truth: Any, lam: Any, goal: Any) -> Entry:
    """ADMM with FFTs, from b, in one compiled loop, at the ρ that reaches the goal soonest, or
    else comes closest. Its TV wraps around and ours does not, so it may choose its λ too."""
    import jax
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    b, centre = jax.numpy.asarray(b), tuple(n // 2 for n in psf.shape)

    def stepper(rho: float, lam: float) -> tuple[Callable, tuple]:
        solver = ADMM(
            f=loss.SquaredL2Loss(y=b, A=linop.CircularConvolve(psf, b.shape, h_center=centre)),
            g_list=[lam / 2 * functional.L21Norm()],
            C_list=[linop.FiniteDifference(b.shape, circular=True)],
            rho_list=[rho],
            x0=b,
            subproblem_solver=CircularConvolveSolver(),
        )

        def step(state: tuple) -> tuple:
            solver.x, solver.z_list, solver.u_list = state[0], list(state[1]), list(state[2])
            solver.step()
            return solver.x, solver.z_list, solver.u_list

        return step, (solver.x, solver.z_list, solver.u_list)

    best = (np.inf, 60, np.inf, ())
    for setting in itertools.product(
        2.0 ** np.arange(-9, -4, 0.5), lam * 2.0 ** np.r_[-0.5, 0, 0.5]
    ):
        step, state = stepper(*map(float, setting))
        step = jax.jit(step)
        for steps in range(1, 1 + (best[1] if best[0] == goal else 60)):
            error = error_of((state := step(state))[0], truth)
            best = min(best, (max(round(error, 4), goal), steps, error, setting))
    (_, steps, error, _), (step, start) = best, stepper(*map(float, best[3]))
    run = jax.jit(lambda state: jax.lax.fori_loop(0, steps, lambda _, s: step(s), state)[0])
    return lambda: run(start).block_until_ready(), f"{steps} steps, error {error:.4f}"


def mbirjax(sinogram: Any, angles: Any, truth: Any) -> Entry:
    """With its defaults."""
    import mbirjax

    model = mbirjax.ParallelBeamModel(sinogram[:, None].shape, angles)
    model.set_params(verbose=0)

    def run() -> np.ndarray:
        return np.asarray(model.recon(sinogram[:, None])[0])

    return run, f"error {unturned_error(run(), truth):.3f}"


def mbirjax_cone(views: Any, angles: Any, lengths: Any, truth: Any, solves: Any) -> Entry:
    """A reconstruction with positivity, or else a projection and its adjoint. The first run is left
    to the race, so that it can be timed with its compilation. It gives its error."""
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=1"  # two deadlock on 2 cores
    import mbirjax

    source, detector, spacing = map(float, lengths)
    model = mbirjax.ConeBeamModel(views.shape, angles, source + detector, source)
    model.set_params(verbose=0, delta_det_channel=spacing, delta_det_row=spacing)
    model.set_params(positivity_flag=True)
    model.auto_set_recon_geometry()
    truth = np.moveaxis(truth, 0, -1)

    def solve() -> str:
        x = np.asarray(model.recon(views)[0])
        return f"{error_of(x * (truth != 0), truth):.3f}"

    def products() -> np.ndarray:
        return np.asarray(model.back_project(model.forward_project(truth)))

    return solve if solves else products, ""


def svmbir(sinogram: Any, angles: Any, truth: Any) -> Entry:
    """At the setting with the least error."""
    import svmbir

    def run(sharpness: float, snr_db: float, p: float) -> np.ndarray:
        options = {"sharpness": sharpness, "snr_db": snr_db, "p": p, "verbose": 0}
        return svmbir.recon(sinogram[:, None], angles, svmbir_lib_path=cache, **options)

    cache = CLEANUP.enter_context(tempfile.TemporaryDirectory())
    settings = itertools.product(np.arange(-1.0, 4), (30.0, 35.0, 40.0), (1.0, 1.2))
    error, best = min((unturned_error(run(*setting), truth), setting) for setting in settings)
    return lambda: run(*best), f"error {error:.3f}"


CLEANUP = contextlib.ExitStack()

if __name__ == "__main__":
    with CLEANUP:
        rival = {f.__name__: f for f in (scico, mbirjax, mbirjax_cone, svmbir)}[sys.argv[1]]
        run, description = rival(**np.load(sys.argv[2]))
        print(f"\nanswer: {description}", flush=True)
        for _ in sys.stdin:
            said = run()
            print(f"\nanswer: {said if isinstance(said, str) else ''}", flush=True)
