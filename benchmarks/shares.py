"""Measure where a solve's time goes: compilation, the search for λ, and the parts of a step.

    python benchmarks/shares.py

Run nothing else meanwhile. All problems are 256² in float32, and need no third-party data.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import photograph
from common import race, seconds, table

import jflex
from jflex import problems

Solve = Callable[..., jflex.Solution]
Rows = Iterator[tuple[str, str]]


def solver(A: jflex.Operator, x: jax.Array, **options: Any) -> Solve:
    """A solve that has its data, which are A(x) with 1% noise."""
    return functools.partial(jflex.solve, A, problems.add_noise(A(x), 0.01)[0], **options)


def of_length(solve: Solve, steps: int, lam: float) -> Callable[[], jflex.Solution]:
    return functools.partial(solve, lam=lam, max_steps=steps, stop=None)


def compilation(runs: dict[str, Callable[[], Any]]) -> Rows:
    """What a first call takes beyond a second one."""
    for name, run in runs.items():
        jax.clear_caches()
        yield f"Tracing and compiling: {name}", f"{seconds(run) - seconds(run):.1f} s"


def search(name: str, solve: Solve) -> Rows:
    """What `lam=None` takes beyond the steps that follow its choice of λ."""
    found = solve()
    whole, last = race(solve, of_length(solve, int(found.steps), float(found.lam)))
    yield f"The search for λ: {name}", f"{1 - last / whole:.0%} of the solve"


def projector(A: jflex.Operator, x: jax.Array, solve: Solve) -> Rows:
    lam, both = float(solve().lam), jax.jit(lambda A, x: A.adjoint(A(x)))
    runs = of_length(solve, 10, lam), of_length(solve, 30, lam), functools.partial(both, A, x)
    short, long, products = race(*runs, rounds=9)
    yield "The projector and its adjoint", f"{products / ((long - short) / 20):.0%} of a CT step"


def setting_up(solve: Solve) -> Rows:
    """The time that is left when that of two solves is extrapolated to no steps."""
    short, long = race(of_length(solve, 3, 6e-4), of_length(solve, 23, 6e-4), rounds=21)
    step = (long - short) / 20
    yield "Checking and setting up", f"{1 - 3 * step / short:.0%} of three steps of `ADMM`"


def bases(solve: Solve) -> Rows:
    """Only the work on the bases grows with each step, so compare long solves with short ones."""
    short, long = race(of_length(solve, 10, 1e-2), of_length(solve, 100, 1e-2), rounds=9)
    yield "The growth of the bases", f"{1 - 10 * short / long:.0%} of 100 steps of `FLSQR`"


def shares() -> Rows:
    image, picture = photograph.defocused(256, 256, 1)
    phantom = problems.shepp_logan(256)
    blur = jflex.Blur(photograph.PSF, picture.shape, boundary="periodic")
    beam = jflex.ParallelBeam(phantom.shape, np.arange(90) * np.pi / 90)
    measured = np.random.default_rng(0).random(256) < 0.25
    measured[116:140] = True
    fourier = jflex.Fourier(np.repeat(measured[:, None], 256, axis=1))

    admm = solver(blur, picture, prior=jflex.TV())
    wavelets = jflex.Lp(1, transform=jflex.Wavelet(levels=3))
    flsqr = solver(blur, picture, prior=wavelets, method=jflex.FLSQR())
    ct, mri = (solver(A, phantom, prior=jflex.TV()) for A in (beam, fourier))
    learned = solver(fourier, phantom, prior=jflex.FieldOfExperts.pretrained())

    @jax.jit
    @jax.grad
    def slope(lam: float) -> jax.Array:
        return (of_length(flsqr, 10, lam)().x ** 2).sum()

    yield from compilation(
        {
            "`deblur`": functools.partial(jflex.deblur, image, photograph.PSF),
            "`FLSQR` on wavelets": flsqr,
            "its gradient, with λ given": functools.partial(slope, 1e-2),
            "CT, `TV()`": ct,
            "MRI, `TV()`": mri,
            "MRI, the learned prior": learned,
        }
    )
    yield from search("CT, `TV()`", ct)
    yield from search("MRI, `TV()`", mri)
    yield from projector(beam, phantom, ct)
    yield from setting_up(admm)
    yield from bases(flsqr)


if __name__ == "__main__":
    table(("part", "time"), shares())
