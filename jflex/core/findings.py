"""What the library finds wrong, in forms that a front end can sort and reword."""

import enum
from collections.abc import Iterable
from typing import ClassVar, Self


class JflexWarning(UserWarning):
    """The class of every warning that the library gives, by which a front end knows them."""


class Finding(str):
    """The text of a warning or an error, which ends with its cure in Python's terms. Another front
    end prints the `fault`, and then its own cure for the `code`."""

    code: str
    fault: str

    @classmethod
    def of(cls, code: str, fault: str, cure: str) -> Self:
        finding = cls(f"{fault} {cure}")
        finding.code, finding.fault = code, fault
        return finding


class Symptom(enum.IntEnum):
    """What the residual of a poor fit looks like. A rule that returns True means `MISFIT`."""

    NONE = 0
    MISFIT = 1
    WILD = 2  # a few data are far off
    AT_THE_EDGE = 3  # of the array of data


class OfWildData(str):
    """A cause, with its cure, that leaves a few very large residuals (outliers)."""

    symptom: ClassVar = Symptom.WILD


class AtTheEdge(str):
    """A cause, with its cure, that leaves most of its residual near the edge."""

    symptom: ClassVar = Symptom.AT_THE_EDGE


def listed(causes: Iterable[str], symptom: int) -> str:
    """The causes as lines of text. Those with this symptom come first, and those with another last.
    Otherwise they keep their order."""

    def rank(cause: str) -> int:
        return {symptom: 0, None: 1}.get(getattr(cause, "symptom", None), 2)

    return "".join(f"\n- {cause[0].upper()}{cause[1:]}." for cause in sorted(causes, key=rank))
