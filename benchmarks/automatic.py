"""How `lam=None` compares with the best λ, which is found with the truth.

python benchmarks/automatic.py [errors] [cost] [--seed 1] [--kinds Blur CT] [--keep FOLDER]

Most of the time goes on finding the best λ. `--keep` stores its errors for later runs on that seed.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from automatic_set import KINDS, Trial, trials
from common import error_of, race, table

import jflex
from jflex import problems


class Result(NamedTuple):
    ratio: float  # of the error to the best
    name: str
    warned: bool  # by any status but CONVERGED


def least_error(trial: Trial) -> float:
    """The minimiser's error at the best λ. The scan owes nothing to the search that it judges: it
    comes down from a λ that leaves nothing of x, and then narrows in to a quarter of an octave."""
    sparse = not trial.options
    options = trial.options | {"method": jflex.FLSQR(hybrid="W") if sparse else None}
    top = 8 * float(abs(trial.A.adjoint(trial.b)).max())
    errors, starts = {}, {}

    def attempt(level: float, start: jax.Array) -> None:
        lam = top * 2.0**level
        x = jflex.solve(trial.A, trial.b, lam=lam, x0=start, max_steps=300, **options).x
        errors[level], starts[level] = error_of(trial.A.region_of_interest(x), trial.x), x

    start = 0 * trial.A.adjoint(trial.b)
    for level in range(0, -30, -2):
        attempt(level, start)
        start = starts[level]
        if errors[level] > 1.3 * min(errors.values()):
            break
    for stride in 1, 1 / 2, 1 / 4:
        best = min(errors, key=errors.__getitem__)
        for level in best + stride, best - stride:
            attempt(level, starts[best])
    return min(errors.values())


def judged(seed: int, kind: str, keep: Path | None) -> Iterator[Result]:
    file = keep and keep / f"{seed} {kind}.json"
    if file and file.exists():
        least = json.loads(file.read_text())
    else:
        least = [least_error(trial) for trial in trials(seed, kind)]
    if file:
        file.parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(least))
    for trial, best in zip(trials(seed, kind), least, strict=True):
        solution = jflex.solve(trial.A, trial.b, **trial.options)
        error = error_of(trial.A.region_of_interest(solution.x), trial.x)
        yield Result(error / best, trial.name, int(solution.status) != jflex.Status.CONVERGED)


def errors(seed: int, kinds: list[str], keep: Path | None) -> None:
    def row(kind: str, found: list[Result]) -> tuple[object, ...]:
        ratios, warned = np.array([(result.ratio, result.warned) for result in found]).T
        counts = np.sum([ratios <= 1.25, warned > 0, ~(ratios <= 2) & (warned == 0)], axis=1)
        worst = max(found)
        return (
            kind,
            len(found),
            f"{np.median(ratios):.2f}",
            *counts,
            f"{worst.ratio:.2f}: {worst.name}",
        )

    def rows() -> Iterator[tuple[object, ...]]:
        every = []
        for kind in kinds:
            every += (found := [*judged(seed, kind, keep)])
            yield row(kind, found)
            jax.clear_caches()
        yield row("**All**", every)

    table(
        ("kind", "problems", "median", "within 1.25", "warned", "over 2, unwarned", "worst"), rows()
    )


def cost() -> None:
    def row(name: str, example: problems.Example, options: dict) -> tuple[str, ...]:
        def run(lam: jax.Array | None) -> jflex.Solution:
            return jflex.solve(example.A, example.b, lam=lam, **options)

        lam = run(None).lam
        automatic, handed = race(lambda: run(None), lambda: run(lam), rounds=3)
        return name, f"{automatic:.2f} s", f"{handed:.2f} s", f"{automatic / handed:.1f}"

    haar = {"prior": jflex.Lp(1, transform=jflex.Wavelet()), "method": jflex.FLSQR()}
    rows = (
        row(f"{name}, {label}", example, options)
        for name, example in (("Photograph", problems.photograph()), ("CT", problems.tomography()))
        for label, options in (("`TV()`", {"prior": jflex.TV()}), ("FLSQR on Haar", haar))
    )
    table(("problem", "`lam=None`", "handed that λ", "ratio"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", default=["errors", "cost"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    if "errors" in arguments.sections:
        errors(arguments.seed, arguments.kinds, arguments.keep)
    if "cost" in arguments.sections:
        cost()
