"""The error of each prior and method on the standard problems, in float32."""

from typing import Any

from common import Standard, error_of, standard_problems, table

import jflex


def errors() -> str:
    standard, flsqr, mmgks = standard_problems(), jflex.FLSQR(), jflex.MMGKS()

    def row(label: str, method: jflex.Method, prior: Any, known: bool) -> tuple[str, ...]:
        def cell(problem: Standard) -> str:
            E, own = problem.example, prior
            if not isinstance(prior, jflex.Prior):
                own = jflex.Lp(prior, transform=problem.prior.transform)
            rule = jflex.Discrepancy(E.noise_norm, safety=1.0 if method is mmgks else 1.01)
            options = {"prior": own, "method": method, "lam": rule if known else None}
            return f"{error_of(jflex.solve(E.A, E.b, max_steps=200, **options).x, E.x_true):.3f}"

        names = type(method).__name__, "Discrepancy" if known else None
        return label, *(f"`{name}`" for name in names), *map(cell, standard)

    choices = (
        ("ℓ2", flsqr, 2, True),
        ("ℓ1", flsqr, 1, True),
        ("ℓ1", mmgks, 1, True),
        ("`TV()`", mmgks, jflex.TV(), True),
        ("`TV()`", mmgks, jflex.TV(), False),
        ("`TV(0.5)`", mmgks, jflex.TV(0.5), True),
    )
    header = "prior", "method", "λ", *(problem.name for problem in standard)
    return table(header, (row(*choice) for choice in choices))
