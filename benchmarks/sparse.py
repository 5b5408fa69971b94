"""Sparse vectors against scikit-learn and FISTA, fixed memory, and a batch against a loop."""

import functools
from collections.abc import Iterator
from typing import Any

import cases
import jax
import numpy as np
from common import clock, error_of, race, seconds, standard_problems, table
from sklearn.linear_model import Lasso, LassoCV
from sparse_set import default, lasso_cv, right_hand_sides

import jflex

Rows = Iterator[tuple[Any, ...]]


def against_lasso() -> str:
    """Their loop may take minutes, so it runs once, in eighths that take turns with our batch."""

    def row(name: str) -> tuple[str, ...]:
        draws, ways = [cases.sparse(name, seed=seed) for seed in range(20)], (default, lasso_cv)
        errors = (np.median([error_of(f(A, b), x) for A, b, x in draws]) for f in ways)
        times = race(*(lambda f=f: [f(A, b) for A, b, _ in draws[:5]] for f in ways), rounds=3)

        A, data = right_hand_sides(name)
        together = functools.partial(jax.jit(jax.vmap(default, (None, 0))), A, data)
        seconds(together)
        turns = [
            (seconds(together), seconds(lambda part=part: [lasso_cv(A, b) for b in part]))
            for part in np.split(data, 8)
        ]
        pairs = np.divide(times, 5), np.mean(turns, axis=0) * (1, 8)
        return name, "{:.3f}, {:.3f}".format(*errors), *(", ".join(map(clock, p)) for p in pairs)

    header = "", "median error of 20", "one solve", "64 right-hand sides"
    return table(header, map(row, cases.SPARSE))


def traces() -> str:
    section, wavelet = cases.seismic()
    blur, items = jflex.Blur(wavelet, section.shape[1:], boundary="zero"), section[:16]
    matrix = np.asarray(jax.vmap(blur, out_axes=1)(np.eye(section.shape[1], dtype="f4")))

    def row(name: str, A: Any) -> tuple[str, ...]:
        alone = jax.jit(functools.partial(default, A))
        together = jax.jit(jax.vmap(alone))
        return name, *map(clock, race(lambda: [*map(alone, items)], lambda: together(items)))

    rows = map(row, ("A is a `Blur`", "A is a matrix"), (blur, matrix))
    return table(("16 measured seismic traces, nothing given", "a loop", "`vmap`"), rows)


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


def products() -> str:
    def cell(name: str, share: float | None) -> str:
        ratios = [np.divide(*step_counts(name, seed, share)) for seed in range(5)]
        return f"{np.median(ratios):.2f}"

    rows = ((name, *(cell(name, share) for share in (None, 0.01, 0.05))) for name in cases.SPARSE)
    return table(("", "at `LassoCV`'s λ", "at 1% of the top λ", "at 5%"), rows)


def compact() -> str:
    def rows() -> Rows:
        for problem in standard_problems():
            E = problem.example
            runs = [
                functools.partial(jflex.solve, E.A, E.b, prior=problem.prior, method=method)
                for method in (None, jflex.FLSQR(), jflex.FLSQR(hybrid="W"))
            ]
            cells = zip(runs, race(*runs, rounds=1), strict=True)
            yield problem.name, *(f"{error_of(f().x, E.x_true):.3f}, {t:.1f} s" for f, t in cells)

    return table(("error and time", "nothing given", "`FLSQR()`", '`FLSQR(hybrid="W")`'), rows())


def memory() -> str:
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
            own, other = race(functools.partial(short, E.b), peers.flsqr_i)
            yield kept, *sizes, f"{error_of(short(E.b), E.x_true):.3f}", f"{own / other:.2f}"

    header = "`memory`", "for 100 steps", "for 1,000", "error", "time over NumPy's"
    return table(header, rows())
