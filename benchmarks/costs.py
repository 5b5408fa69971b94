"""What compilation and some options cost. Pictures are 256², and in float32."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cases
import equinox as eqx
import jax
import numpy as np
from common import clock, race, seconds, table

import jflex
from jflex import problems

Run = Callable[[], Any]
HAAR = {"prior": jflex.Lp(1, transform=jflex.Wavelet()), "method": jflex.FLSQR()}


def _solver(example: problems.Example, **options: Any) -> functools.partial:
    return functools.partial(jflex.solve, example.A, example.b, **options)


def _with_and_without_gradient(example: problems.Example) -> tuple[Run, Run]:
    def loss(A: jflex.Blur, b: jax.Array) -> jax.Array:
        rule = jflex.Discrepancy(example.noise_norm)
        return (jflex.solve(A, b, lam=rule, stop=None, **HAAR).x ** 2).sum()

    both, value = jax.jit(jax.value_and_grad(loss, (0, 1))), jax.jit(loss)
    return lambda: both(example.A, example.b), lambda: value(example.A, example.b)


def compiling() -> str:
    """What a first call takes beyond a second one."""
    picture = problems.photograph()
    runs = {
        "A sparse vector": functools.partial(jflex.solve, *cases.sparse("sensing")[:2]),
        "`FLSQR` on wavelets": _solver(picture, **HAAR),
        "Its gradient": _with_and_without_gradient(problems.defocus())[0],
        "CT": _solver(problems.tomography(), prior=jflex.TV()),
        "`deblur`": functools.partial(jflex.deblur, picture.b, picture.A.psf),
    }

    def cell(run: Run) -> str:
        jax.clear_caches()
        return f"{seconds(run) - seconds(run):.1f} s"

    return table(list(runs), [map(cell, runs.values())])


def _pairs() -> Iterator[tuple[str, Run, Run]]:
    name = "The gradient in b and the PSF, of 100 steps of `FLSQR`"
    yield name, *_with_and_without_gradient(problems.defocus())
    for name, example in ("blur", problems.photograph()), ("CT", problems.tomography()):
        for label, options in ("`TV()`", {"prior": jflex.TV()}), ("`FLSQR`", HAAR):
            run = _solver(example, **options)
            yield f"Choosing λ: {name}, {label}", run, functools.partial(run, lam=run().lam)

    psf, apply = problems.gaussian_psf(3, size=25).astype("f4"), eqx.filter_jit(lambda A, x: A(x))
    varying = jflex.VaryingBlur(np.tile(psf, (3, 3, 1, 1)), (256, 256))
    pair, x = (varying, jflex.Blur(psf, (256, 256), boundary="unknown")), jax.numpy.ones((280, 280))
    yield "A product with 3 × 3 PSFs", *(functools.partial(apply, A, x) for A in pair)


def options() -> str:
    def row(name: str, *runs: Run) -> tuple[str, ...]:
        times = race(*runs)
        return name, *map(clock, times), f"{times[0] / times[1]:.1f}"

    return table(("", "with", "without", "times the cost"), (row(*pair) for pair in _pairs()))
