"""Sparse vectors against scikit-learn and FISTA, fixed memory, and batches against loops.

    python benchmarks/sparse.py [section ...]

Run nothing else meanwhile. The section `traces` needs the folder that JFLEX_DATA names.
"""

import os

for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.pop(pinned, None)  # the peers get every core and their best BLAS kernel

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import cases
import jax
import numpy as np
from common import data_file, error_of, race, seconds, standard_problems, table
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV

import jflex

Rows = Iterator[tuple[Any, ...]]


def lasso_cv(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return LassoCV(fit_intercept=False).fit(A, b).coef_


def default(A: Any, b: Any) -> jax.Array:
    return jflex.solve(A, b).x


def compared(times: list[float]) -> tuple[str, ...]:
    return *(f"{1e3 * time:,.0f} ms" for time in times), f"{times[0] / times[1]:.2f}"


def errors() -> None:
    def rows() -> Rows:
        for name in cases.SPARSE:
            draws = [cases.sparse(name, seed=seed) for seed in range(20)]
            ours, theirs = (
                [error_of(f(A, b), x) for A, b, x in draws] for f in (default, lasso_cv)
            )
            medians = np.median(ours), np.median(theirs)
            worst = max(np.divide(ours, theirs))
            yield name, *(f"{e:.3f}" for e in medians), f"{np.divide(*medians):.2f}", f"{worst:.2f}"

    table(("median error of 20", "jflex", "`LassoCV`", "ratio", "worst ratio"), rows())


def times() -> None:
    def rows() -> Rows:
        for name in cases.SPARSE:
            draws = [cases.sparse(name, seed=seed)[:2] for seed in range(5)]
            runs = (lambda f=f, d=draws: [f(A, b) for A, b in d] for f in (default, lasso_cv))
            first = seconds(functools.partial(default, *draws[0]))
            yield name, *compared([time / 5 for time in race(*runs, rounds=3)]), f"{first:.0f} s"

    table(("one solve", "jflex", "`LassoCV`", "ratio", "jflex's first call"), rows())


def right_hand_sides(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A problem's matrix, and data for 64 shuffles of its x, each with its own noise."""
    (A, b, x), rng = cases.sparse(name), np.random.default_rng(1)
    clean = np.stack([A @ rng.permutation(x) for _ in range(64)])
    return A, (clean + np.std(b - A @ x) * rng.standard_normal(clean.shape)).astype("f4")


def batches() -> None:
    """A loop may take minutes, so it runs once, in eighths that take turns with the batch."""

    def row(name: str) -> tuple[str, ...]:
        A, data = right_hand_sides(name)
        together = functools.partial(jax.jit(jax.vmap(default, (None, 0))), A, data)
        seconds(together), lasso_cv(A, data[0])  # so that both are warm
        turns = [
            (seconds(together), seconds(lambda part=part: [lasso_cv(A, b) for b in part]))
            for part in np.split(data, 8)
        ]
        own, eighth = np.mean(turns, axis=0)
        return name, *compared([own, 8 * eighth])

    rows = map(row, cases.SPARSE)
    table(("64 right-hand sides", "`vmap` of jflex", "a loop of `LassoCV`", "ratio"), rows)


def against_a_loop(one: Callable[[Any], Any], items: np.ndarray) -> tuple[str, ...]:
    alone, together = jax.jit(one), jax.jit(jax.vmap(one))
    return compared(race(lambda: together(items), lambda: [alone(b) for b in items]))


def traces() -> None:
    if not data_file("seismic.npz"):
        print("Set JFLEX_DATA to time the seismic traces.", file=sys.stderr)
        return
    section, wavelet = cases.seismic()
    blur = jflex.Blur(wavelet, section.shape[1:], boundary="zero")
    matrix = np.asarray(jax.vmap(blur, out_axes=1)(np.eye(section.shape[1], dtype="f4")))
    rows = (
        (name, *against_a_loop(functools.partial(default, A), section[:16]))
        for name, A in (("`Blur`", blur), ("a dense matrix", matrix))
    )
    table(("16 seismic traces, with A as", "`vmap`", "a loop", "ratio"), rows)


def gradients() -> None:
    (A, data), method = right_hand_sides("sensing"), jflex.FLSQR(hybrid="W")

    def loss(lam: float, b: jax.Array, gradient: str) -> jax.Array:
        return abs(jflex.solve(A, b, method=method, lam=lam, gradient=gradient).x).sum()

    rows = (
        (kind, *against_a_loop(lambda b, kind=kind: jax.grad(loss)(0.02, b, kind), data))
        for kind in ("unrolled", "implicit")
    )
    table(('64 gradients through "W"', "`vmap`", "a loop", "ratio"), rows)


def fista_errors(A: np.ndarray, b: np.ndarray, lam: float, exact: np.ndarray) -> Iterator[float]:
    """Those of FISTA with the gradient restart of O'Donoghue and Candès. It is told ‖A‖."""
    x, y, t, step = 0 * exact, 0 * exact, 1.0, 1 / np.linalg.norm(A, 2) ** 2
    while True:
        moved = y + step * A.T @ (b - A @ y)
        new = np.sign(moved) * np.maximum(abs(moved) - step * lam / 2, 0)
        t = 1.0 if (y - new) @ (new - x) > 0 else t
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        x, y, t = new, new + (t - 1) / following * (new - x), following
        yield error_of(x, exact)


def step_counts(name: str, seed: int, share: float | None) -> tuple[float, float]:
    """The steps of "W" and of FISTA to within 0.5% of the minimiser. λ is this share of the one
    that gives x = 0, or else `LassoCV`'s choice."""
    A, b, _ = cases.sparse(name, seed=seed)
    chosen = LassoCV(fit_intercept=False).fit(A, b).alpha_ if share is None else None
    alpha, precise = chosen or share * abs(A.T @ b).max() / len(b), (A.astype(float), b)
    exact = Lasso(alpha, fit_intercept=False, tol=1e-10, max_iter=10**6).fit(*precise).coef_
    lam, options = 2 * len(b) * alpha, {"max_steps": 3000, "stop": None, "x_true": exact}
    ours = jflex.solve(A, b, lam=lam, method=jflex.FLSQR(hybrid="W"), **options).history.error
    own, other = (
        next((k for k, error in enumerate(run, 1) if error <= 0.005), np.inf)
        for run in (np.asarray(ours), fista_errors(*precise, lam, exact))
    )
    return own + 2, other  # a step is a product each way, and our start takes two more


def products() -> None:
    def cell(name: str, share: float | None) -> str:
        counts = 2 * np.array([step_counts(name, seed, share) for seed in range(5)])
        (own, other), ratio = np.median(counts, 0), np.median(np.divide(*counts.T))
        return f"{ratio:.2f} ({own:,.0f} / {other:,.0f})"

    rows = ((name, *(cell(name, share) for share in (None, 0.01, 0.05))) for name in cases.SPARSE)
    table(('products of "W" over FISTA', "λ of `LassoCV`", "1% of the top λ", "5%"), rows)


def compact() -> None:
    def rows() -> Rows:
        for problem in standard_problems():
            E = problem.example
            runs = [
                functools.partial(jflex.solve, E.A, E.b, prior=problem.prior, method=method)
                for method in (None, jflex.FLSQR(), jflex.FLSQR(hybrid="W"))
            ]
            cells = zip(runs, race(*runs, rounds=1), strict=True)
            yield problem.name, *(f"{error_of(f().x, E.x_true):.3f}, {t:.1f} s" for f, t in cells)

    table(("error and time", "nothing given", "`FLSQR()`", '`FLSQR(hybrid="W")`'), rows())


def memory() -> None:
    from peers import Peers  # it needs ASTRA and SigPy, which the other sections do not

    problem = standard_problems()[1]
    E, peers = problem.example, Peers(problem, "float32")
    options = {"prior": problem.prior, "lam": jflex.Discrepancy(E.noise_norm), "stop": None}

    def compiled(kept: int | None, steps: int) -> Any:
        method = jflex.FLSQR(memory=kept)
        run = functools.partial(jflex.solve, E.A, method=method, max_steps=steps, **options)
        return jax.jit(lambda b: run(b).x).lower(E.b).compile()

    def rows() -> Rows:
        for kept in 10, None:
            short, long = compiled(kept, 100), compiled(kept, 1000)
            sizes = (
                f"{f.memory_analysis().temp_size_in_bytes / 1e6:,.1f} MB" for f in (short, long)
            )
            both = race(functools.partial(short, E.b), peers.flsqr_i)
            yield kept, *sizes, f"{error_of(short(E.b), E.x_true):.4f}", *compared(both)

    header = "`memory`", "for 100 steps", "for 1,000", "error", "100 steps", "in NumPy", "ratio"
    table(header, rows())


SECTIONS = {
    f.__name__: f for f in (times, errors, batches, traces, gradients, products, compact, memory)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(SECTIONS)}.")
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
