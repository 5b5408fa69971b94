"""Both errors of the verdict: results that are worse than the input but pass, and false alarms."""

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


def flags(draw: int = 3) -> str:
    """The limits of the rule were set on draws 1 and 2."""
    outcomes = list(map(outcome, cases(draw)))
    families = dict.fromkeys(o.case.family for o in outcomes)
    rows = [row(name, [o for o in outcomes if o.case.family == name]) for name in families]
    header = "", "problems", "flagged: sound", "worse than the input", "with 1.5 times its error"
    for case, ratio, flagged in outcomes:
        if not case.mistake if flagged else ratio > 1:
            print(f"Misjudged: {case.family}, {case.name}, {case.mistake}, {ratio:.2f}")
    return table(header, [*rows, row("All", outcomes)])
