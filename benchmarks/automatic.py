"""How `lam=None` compares with the best λ, or the best step, found with the truth.

python benchmarks/automatic.py [errors] [cost] [--draw 1] [--methods FLSQR]
"""

import argparse
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np
from automatic_set import DRAWS, Trial, trials
from common import race, table

import jflex
from jflex import problems


class Result(NamedTuple):
    ratio: float  # of the error to the best
    name: str
    converged: bool
    drift: float  # how much twice the steps change the error
    poor_fit: bool


def least_error(trial: Trial, lam: float) -> float:
    """The error of 200 steps at the best fixed λ, on a grid of half octaves that starts at this."""

    def error(lam: float) -> float:
        options = {"method": jflex.MMGKS(), "max_steps": 200, "x_true": trial.x} | trial.options
        return float(jflex.solve(trial.A, trial.b, lam=lam, **options).history.error[-1])

    least = error(lam)
    for factor in (2**0.5, 2**-0.5):
        misses, value = 0, lam
        while misses < 2:
            found = error(value := value * factor)
            misses, least = (0 if found < 0.999 * least else misses + 1), min(least, found)
    return least


def judged(trial: Trial, method: jflex.Method) -> Result:
    options = trial.options if method.minimises else {"prior": trial.sparse}
    options = options | {"method": method, "x_true": trial.x}
    solution = jflex.solve(trial.A, trial.b, **options)
    error, steps = float(solution.history.error[-1]), int(solution.steps)
    if method.minimises:
        best = least_error(trial, float(solution.lam))
    else:
        best = float(jflex.solve(trial.A, trial.b, lam=0, stop=None, **options).history.error.min())
    longer = jflex.solve(trial.A, trial.b, stop=None, max_steps=200, **options)
    drift = abs(float(longer.history.error[2 * steps - 1]) / error - 1)
    ended = (
        solution.status == status for status in (jflex.Status.CONVERGED, jflex.Status.POOR_FIT)
    )
    return Result(error / best, trial.name, bool(next(ended)), drift, bool(next(ended)))


def errors(draw: int, methods: list[str]) -> None:
    results, last = defaultdict(list), None
    for trial in trials(draw):
        if trial.family != last:
            jax.clear_caches()
        last = trial.family
        for method in (getattr(jflex, name)() for name in methods):
            if trial.sparse is None and not method.minimises:
                continue
            result = judged(trial, method)
            for family in (trial.family, "**all**"):
                results[type(method).__name__, family].append(result)

    def row(found: list[Result]) -> tuple[object, ...]:
        ratios, worst = np.array([result.ratio for result in found]), max(found)
        counts = [
            np.sum(ratios <= 1.25),
            *np.sum([(r.converged, r.drift < 0.03, r.poor_fit) for r in found], 0),
        ]
        return len(found), f"{np.median(ratios):.2f}", *counts, f"{worst.ratio:.2f}: {worst.name}"

    header = "method", "problems", "trials", "median", "within 1.25", "converged", "settled"
    order = sorted(results, key=lambda key: (key[0] != "MMGKS", key[1] == "**all**"))
    table((*header, "poor fit", "worst"), ((*key, *row(results[key])) for key in order))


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
    parser.add_argument("--draw", type=int, choices=DRAWS, default=3)
    parser.add_argument("--methods", nargs="+", default=["MMGKS", "FLSQR"])
    arguments = parser.parse_args()
    if "errors" in arguments.sections:
        errors(arguments.draw, arguments.methods)
    if "cost" in arguments.sections:
        cost()
