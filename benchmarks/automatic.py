"""How `lam=None` and its alternatives compare with knowing the noise norm.

python benchmarks/automatic.py
"""

from collections import defaultdict

import jax
import numpy as np
import scipy.fft
import scipy.special
from common import error_of, table
from noise_set import LEVELS, Case, cases

import jflex
from jflex import problems


def wavelet_median(b: np.ndarray) -> float:
    """The classic estimate of ‖e‖: the median size of b's finest Haar details."""
    for axis in range(b.ndim):
        b_even, b_odd = (b.take(range(i, b.shape[axis] // 2 * 2, 2), axis) for i in (0, 1))
        b = (b_even - b_odd) / np.sqrt(2)
    return np.median(np.abs(b)) / scipy.special.ndtri(0.75) * np.sqrt(b.size * 2**b.ndim)


def colour(residual: np.ndarray) -> float:
    """The energy of the normalised autocorrelation, which is least for white noise."""
    power = np.abs(scipy.fft.fftn(residual.astype(float))) ** 2
    return np.sum(power**2) / np.sum(power) ** 2


def ratios(case: Case, method: jflex.Method, level: float, seed: int) -> dict[str, float]:
    """Each approach's error over the error with the true noise norm."""
    b, noise_norm = problems.add_noise(case.A(case.x), level, seed=seed)
    flexible = isinstance(method, jflex.FLSQR)
    prior = case.prior if flexible or "spikes" in case.name or "stars" in case.name else jflex.TV()

    def run(lam: jflex.Rule | None) -> jax.Array:
        return jflex.solve(case.A, b, prior=prior, method=method, lam=lam).x

    found = {
        "`lam=None`": run(None),
        "wavelet median": run(jflex.Discrepancy(wavelet_median(np.asarray(b)))),
    }
    if flexible:
        sweep = [run(jflex.Discrepancy(v * np.linalg.norm(b))) for v in np.geomspace(5e-4, 0.3, 12)]
        found["whitest residual"] = min(sweep, key=lambda x: colour(np.asarray(case.A(x) - b)))
    known = error_of(run(jflex.Discrepancy(noise_norm)), case.x)
    return {name: error_of(x, case.x) / known for name, x in found.items()}


if __name__ == "__main__":
    results = defaultdict(list)
    for number, case in enumerate(cases()):
        for method in (jflex.FLSQR(), jflex.MMGKS()):
            for index, level in enumerate(LEVELS):
                for approach, ratio in ratios(case, method, level, 10 * number + index).items():
                    entry = ratio, f"{case.name}, {100 * level:g}%"
                    family = case.family if approach == "`lam=None`" else "all"
                    results[type(method).__name__, approach, family].append(entry)
        if case.family != "blur":
            jax.clear_caches()

    def summary(entries: list[tuple[float, str]]) -> tuple[str, ...]:
        values, (worst, where) = np.array([ratio for ratio, _ in entries]), max(entries)
        return (
            f"{np.sum(values <= 1.25)} of {len(values)}",
            f"{np.median(values):.2f}",
            f"{worst:.2f}",
            where,
        )

    header = "method", "approach", "problems", "within 25%", "median", "worst", "worst case"
    table(header, ((*key, *summary(entries)) for key, entries in sorted(results.items())))
