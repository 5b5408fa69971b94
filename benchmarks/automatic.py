"""How `lam=None` compares with the best λ, which is found with the truth.

python benchmarks/automatic.py [--seed 1] [--kinds Blur CT] [--keep FOLDER]

Most of the time goes on finding the best λ. `--keep` stores its errors for later runs on that seed.
"""

import argparse
import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from automatic_set import KINDS, Trial, trials
from common import error_of, table

import jflex

SEED = 4852  # the manual's, which played no part in tuning


class Result(NamedTuple):
    ratio: float  # of the error to the best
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
        if error > 1.25 * best:
            print(f"{error / best:.2f}: {trial.name}", file=sys.stderr)
        yield Result(error / best, int(solution.status) != jflex.Status.CONVERGED)


def errors(seed: int = SEED, kinds: Iterable[str] = KINDS, keep: Path | None = None) -> str:
    def row(kind: str, found: list[Result]) -> tuple[object, ...]:
        ratios, warned = np.array(found).T
        counts = np.sum([ratios <= 1.25, warned > 0, ~(ratios <= 2) & (warned == 0)], axis=1)
        return (
            kind,
            len(found),
            f"{np.median(ratios):.2f}",
            *counts,
            f"{max(ratios):.2f}",
        )

    def rows() -> Iterator[tuple[object, ...]]:
        every = []
        for kind in kinds:
            every += (found := [*judged(seed, kind, keep)])
            yield row(kind, found)
            jax.clear_caches()
        yield row("**All**", every)

    return table(
        ("kind", "problems", "median", "within 1.25", "warned", "over 2, unwarned", "worst"), rows()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--keep", type=Path)
    errors(**vars(parser.parse_args()))
