"""What `solve` returns."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jflex.core.findings import Symptom, listed
from jflex.core.inputs import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. Compare it with `Solution.status`.

    Attributes:
        CONVERGED: The stopping rule was met, or there was nothing to improve. Under
            `stop="auto"`, a minimiser's rule also checks that the objective is near its minimum.
        MAX_STEPS: The steps ran out. This is no error.
        BREAKDOWN: The subspace could not grow, and x is the best in it.
        NONFINITE: A traced input was invalid, or a NaN or infinity arose. x is NaN.
        NOISE_TOO_SMALL: The residual levelled off above the noise norm given, so x is not
            regularised.
        POOR_FIT: The model does not explain the data, by enough that x is not to be trusted. Only
            `lam=None` and `HeldOut` look for this.
        UNDECIDED: Held-out data could not tell noise from signal, so λ is a guess.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    BREAKDOWN = 2
    NONFINITE = 3
    NOISE_TOO_SMALL = 4
    POOR_FIT = 5
    UNDECIDED = 6


# These are ASCII, so that any console can print them.
_MESSAGES = {
    Status.CONVERGED: "Converged after {steps}.",
    Status.MAX_STEPS: "Used all {steps}. Raise max_steps to go further.",
    Status.BREAKDOWN: (
        "The subspace stopped growing after {steps} (a breakdown), and x is the best solution in "
        "it. This is usual when A is small or of low rank."
    ),
    Status.NONFINITE: (
        "A NaN or infinity ended the solve after {steps}. Check that b, A and the weights are "
        "finite, and that lam, p and the noise norm are in range. If they are, rescale A and b to "
        "values near 1."
    ),
    Status.NOISE_TOO_SMALL: (
        "The noise norm is too small to be reached: the residual norm levelled off at {residual} "
        "after {steps}, so x is not regularised."
    ),
    Status.POOR_FIT: (
        "The model does not explain the data, so x is not to be trusted. What is left after "
        "{steps} is not like noise, and it is large or has set x ringing."
    ),
    Status.UNDECIDED: (
        "Held-out data could not tell noise from signal, so the lam of these {steps} is a guess. "
        "Neighbouring data may share their noise, fine detail may hide it, or there may be none. "
        "Pass a number for lam, or lam=jflex.Discrepancy(noise_norm). keep_scores=True gives the "
        "curve that lam was taken from."
    ),
}
_NOTHING_SEEN = (
    " x is zero, although b is not. Unless the noise norm or the bounds account for that, A sees "
    "nothing of b: check its geometry, and weights."
)


@dataclasses.dataclass(frozen=True)
class Advice:
    """What to try after each status, given what the caller has tried.

    All compare equal, so that any two Solutions have one structure, as `lax.cond` requires.
    """

    cures: dict[Status, str] = dataclasses.field(default_factory=dict, compare=False)
    causes: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # of a poor fit
    # An array, which is read only for a poor fit.
    symptom: Any = dataclasses.field(default=Symptom.MISFIT, compare=False)
    remark: str = dataclasses.field(default="", compare=False)  # is shown first, for every status
    note: str = dataclasses.field(default="", compare=False)  # and this last, unless x is bad

    def after(self, status: Status) -> str:
        if status == Status.POOR_FIT and self.causes:
            return "Likely causes:" + listed(self.causes, int(self.symptom))
        return self.cures.get(status, "" if status == Status.POOR_FIT else self.note)


class History(eqx.Module):
    """One entry for each of `max_steps`. Entry k belongs to step k + 1, and after the stop the
    last value repeats.

    Attributes:
        residual_norm: ‖Ax − b‖.
        lam: The λ used.
        solution_norm: ‖x‖. Under an unknown boundary, this and `error` cover the frame alone.
        error: ‖x − x_true‖ / ‖x_true‖, or None if `x_true` was not given.
        x: The iterates, along a first axis, if `keep_iterates` was set; else None.
    """

    residual_norm: Array
    lam: Array
    solution_norm: Array
    error: Array | None
    x: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"x": None} | state)


class Decomposition(eqx.Module):
    """The flexible decomposition, under the paper's letters. It is None where a method has no
    such matrix.

    Vectors are columns, flattened in C order. With K = `max_steps`, columns past the last step
    are zero. Z and V are in the space of x, so the relations hold for A itself under any
    transform. V is orthonormal unless FLSQR or FLSMR ran with a Ψ that is not orthogonal; then
    Ψ⁻ᴴV is.

    With `memory`, K is that number, and the columns are those since the last restart, led by the
    two directions that it kept. Hybrid "W" restarts at every step, so its Z is x − x0 and the
    latest steps.

    Attributes:
        Z: (n, K). x = x0 + Z y.
        V: (n, K + 1).
        U: (m, K + 1), orthonormal. FLSQR and FLSMR.
        M: (K + 1, K), upper Hessenberg, with A Z = U M. FLSQR and FLSMR.
        T: (K + 1, K + 1), upper triangular, with Aᴴ U = V T. FLSQR and FLSMR.
        H: (K + 1, K), upper Hessenberg, with A Z = V H. FGMRES.
        R: (K, K), upper triangular, with Ψ Z = Q R. Hybrid "R".
    """

    Z: Array
    V: Array
    U: Array | None = None
    M: Array | None = None
    T: Array | None = None
    H: Array | None = None
    R: Array | None = None


class Scores(eqx.Module):
    """How well each λ that was tried predicted the held-out data. The last entry repeats.

    Attributes:
        lam: From the largest down, before `HeldOut`'s `safety`. Hybrids "I" and "R" try steps and
            not values of λ, so for them it is zero, and entry k belongs to step k + 1.
        error: The validation error with its penalty for overfitting, over the least of them.
    """

    lam: Array
    error: Array


class Solution(eqx.Module):
    """The result of `solve`. It is a pytree, and under `vmap` each field gains the batch axis.

    Attributes:
        x: The solution, in `A.in_shape`.
        lam: The last λ.
        steps: The number of steps taken.
        status: An integer that compares with `Status`.
        residual_norm: ‖Ax − b‖.
        history: A `History`.
        basis: A `Decomposition` if `keep_basis` was set, else None.
        psf: The PSF that `deblur` estimated, if it was given none; else None.
        srgb: Whether `deblur` took the image for sRGB, if it was given `srgb=None`; else None.
        scores: `Scores` if `keep_scores` was set, else None.
    """

    x: Array
    lam: Array
    steps: Array
    status: Array
    residual_norm: Array
    history: History
    basis: Decomposition | None
    _advice: Advice = eqx.field(static=True, default=Advice(), repr=False)
    psf: Array | None = None
    scores: Scores | None = None
    srgb: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = {"_advice": Advice(), "psf": None, "scores": None, "srgb": None}
        self.__dict__.update(later | state)

    @property
    def message(self) -> str:
        """How the solve ended, in plain words. It cannot be read under `jit`."""
        if is_traced(self.status):
            raise ValueError(
                "message needs concrete values, but this Solution is traced. Return the Solution "
                "from jit or vmap first, or compare its status with jflex.Status."
            )
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"A batch of {counts.sum()}: {tally}."
        steps = f"{self.steps} step{'' if self.steps == 1 else 's'}"
        status = Status(int(self.status))
        text = _MESSAGES[status].format(steps=steps, residual=f"{self.residual_norm:.4g}")
        idle = status == Status.CONVERGED and self.steps == 0 and self.residual_norm > 0
        text += _NOTHING_SEEN if idle and not self.x.any() else ""
        return " ".join(filter(None, (self._advice.remark, text, self._advice.after(status))))

    def __repr__(self) -> str:
        traced = any(map(is_traced, jax.tree.leaves(self)))
        concrete = isinstance(self.status, jax.Array | np.ndarray) and not traced
        if not concrete or self.status.dtype.kind != "i":  # traced, or a tree of something else
            return eqx.tree_pformat(self)
        x = f"x={self.x.dtype}{list(self.x.shape)}"
        if np.ndim(self.status):
            return f"Solution({x})\n{self.message}"
        return (
            f"Solution({x}, status={Status(int(self.status)).name}, steps={self.steps}, "
            f"lam={self.lam:.4g}, residual_norm={self.residual_norm:.4g})\n{self.message}"
        )


def with_advice(
    solution: Solution, cures: dict[Status, str], causes: tuple[str, ...], symptom: Array, note: str
) -> Solution:
    """`solution`, whose message will end with the cure for its status. A traced symptom cannot
    outlive its trace, so the causes then keep their usual order."""
    advice = Advice(cures, causes, Symptom.MISFIT if is_traced(symptom) else symptom, note=note)
    return dataclasses.replace(solution, _advice=advice)


def with_estimate(
    solution: Solution, psf: Array, srgb: Array | None, remark: str, causes: tuple[str, ...]
) -> Solution:
    """`solution`, with what was estimated for it, and what its message must say of that."""
    advice = dataclasses.replace(solution._advice, remark=remark, causes=causes)
    return dataclasses.replace(solution, psf=psf, srgb=srgb, _advice=advice)
