"""Both errors of the verdict: results that are worse than the input but pass, and false alarms.

python benchmarks/verdict.py [draw]

The limits of the rule were set on draws 1 and 2. The manual has draw 3, which is the default.
"""

import sys
import warnings
from typing import NamedTuple

from common import error_of, table
from verdict_set import Case, cases

import jflex


class Outcome(NamedTuple):
    case: Case
    ratio: float  # of the error of x to that of the input
    flagged: bool  # by POOR_FIT or a warning


def outcome(case: Case) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = case.solve()
    ratio = error_of(solution.x, case.truth) / error_of(case.naive, case.truth)
    return Outcome(case, ratio, bool(caught or solution.status == jflex.Status.POOR_FIT))


def row(name: str, outcomes: list[Outcome]) -> tuple[str, ...]:
    sound = [o for o in outcomes if not o.case.mistake]
    worse = ([o for o in outcomes if o.ratio > least] for least in (1, 1.5))
    counts = (f"{sum(o.flagged for o in some)} of {len(some)}" for some in (sound, *worse))
    return name, str(len(outcomes)), *counts


def main(draw: int = 3) -> None:
    outcomes = list(map(outcome, cases(draw)))
    families = dict.fromkeys(o.case.family for o in outcomes)
    rows = [row(name, [o for o in outcomes if o.case.family == name]) for name in families]
    header = "", "problems", "flagged: sound", "worse than the input", "with 1.5 times its error"
    table(header, [*rows, row("All", outcomes)])
    wrong = (o for o in outcomes if (not o.case.mistake if o.flagged else o.ratio > 1))
    table(
        ("wrongly judged", "mistake", "error over the input's"),
        ((f"{o.case.family}, {o.case.name}", o.case.mistake, f"{o.ratio:.2f}") for o in wrong),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
