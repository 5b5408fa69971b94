"""The three flexible methods, as users name them. Each hands its steps to a hybrid."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from jflex.core.inputs import as_choice, as_count
from jflex.core.solution import Decomposition
from jflex.krylov.restart import KEPT
from jflex.methods.base import Iterate, Method
from jflex.methods.common import require_inverse
from jflex.methods.flexible.hybrid import ArnoldiHybrid, Hybrid, NormalHybrid
from jflex.methods.flexible.reweighted import ReweightedHybrid
from jflex.methods.preconditioner import Preconditioner, as_preconditioner
from jflex.posing.problem import Problem
from jflex.rules.stopping import StoppingRule


def _as_hybrid(hybrid: str) -> str:
    return as_choice("hybrid", hybrid, ("I", "R", "W"))


def _as_memory(memory: int | None) -> int | None:
    return None if memory is None else as_count("memory", memory, least=KEPT + 1)


def _of_hybrid(name: str) -> Any:
    return property(lambda self: getattr(self._steps, name))


class Flexible(Method):
    """The options that the three methods share."""

    hybrid: str = eqx.field(default="R", kw_only=True, static=True, converter=_as_hybrid)
    memory: int | None = eqx.field(default=None, kw_only=True, static=True, converter=_as_memory)
    precondition: Preconditioner | None = eqx.field(
        default=None, kw_only=True, converter=as_preconditioner
    )

    _papers: ClassVar[type[Hybrid]] = Hybrid

    needs = ("weights",)
    inverts_weights = _of_hybrid("inverts_weights")
    minimises = _of_hybrid("minimises")
    recycles = _of_hybrid("recycles")
    takes_bounds = _of_hybrid("takes_bounds")
    takes_noise = _of_hybrid("takes_noise")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"memory": None, "precondition": None} | state)

    @property
    def _steps(self) -> Method:
        if self.hybrid == "W":
            return ReweightedHybrid.holding(self.memory, self.precondition)
        return self._papers(self.hybrid == "R", self.memory, self.precondition)

    def check(self, problem: Problem) -> None:
        require_inverse(problem, self)
        self._steps.check(problem)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return self._steps.default_stop(problem)

    def init(self, problem: Problem, capacity: int) -> tuple[PyTree, Iterate]:
        return self._steps.init(problem, capacity)

    def step(self, problem: Problem, state: PyTree, k: Array) -> tuple[PyTree, Iterate]:
        return self._steps.step(problem, state, k)

    def decomposition(self, problem: Problem, state: PyTree, steps: Array) -> Decomposition:
        if problem.over_reals:
            raise ValueError(
                "keep_basis=True has no complex matrices to return, since A is linear over the "
                "reals only. Leave it out."
            )
        return self._steps.decomposition(problem, state, steps)


def is_flexible(method: Method) -> bool:
    """Whether this is FLSQR, FLSMR or FGMRES."""
    return isinstance(method, Flexible)


def fits_normal_equations(method: Method) -> bool:
    """Whether this is FLSMR."""
    return isinstance(method, FLSMR)


class FLSQR(Flexible):
    """Flexible LSQR: minimises ‖Ax − b‖² + λ · (a penalty) over a subspace shaped by the prior.

    It is from Chung and Gazzola, *Flexible Krylov methods for ℓp regularization* (2019).
    `lam=0` gives the plain method, and `Lp(2)` gives LSQR and its hybrid.

    Args:
        hybrid: The penalty. "R" and "I" are the paper's, and do not lead to the minimiser of
            ‖Ax − b‖² + λ‖Ψx‖ₚᵖ. For x = x0 + Z y, "R" is ‖Ψ Z y‖², and does not depend on the
            units of b. "I" is ‖y‖², which costs less a step but does depend on them.
            "W" is the reweighted penalty ‖Lₖ Ψx‖², and converges to that minimiser, with the λ of
            `FISTA`. It takes noise models, free coefficients and, where Ψ = I, bounds. To land
            on `FISTA`'s x, it divides a `smoothing` of 1e-3 or less by 20, unless `lam` is None.
        memory: The most directions to store, at least 3. "I" and "R" then restart from the results
            of their last two cycles; None never restarts. "W" restarts at every step, from x and
            its latest steps. It stores 3 directions by default, and never more than 8.
        precondition: A function of a `PreconditionerContext`, or a `Preconditioner`. Its result
            is the next direction, in place of L⁻¹v, from the first step on. It may be a pytree,
            such as a network, and need not be linear.
    """


class FLSMR(Flexible):
    """Flexible LSMR: as `FLSQR`, but it minimises ‖Aᴴ(Ax − b)‖² in place of ‖Ax − b‖².

    It is from the same paper. The rules for λ still see ‖Ax − b‖.

    Args:
        hybrid: As for `FLSQR`. "W" settles what is minimised, so it takes the steps of `FLSQR`'s.
        memory: As for `FLSQR`.
        precondition: As for `FLSQR`.
    """

    _papers = NormalHybrid


class FGMRES(Flexible):
    """Flexible GMRES, for a square A. It needs no product with Aᴴ.

    Its use for regularisation is from Gazzola and Nagy (2014).
    It builds x from b itself, so it suits an A near the identity, such as a mild, centred blur.

    Args:
        hybrid: "R" or "I", as for `FLSQR`. "I" is the paper's GAT. There is no "W".
        memory: As for `FLSQR`.
        precondition: As for `FLSQR`.
    """

    _papers = ArnoldiHybrid

    def __check_init__(self) -> None:
        if self.hybrid == "W":
            raise ValueError(
                "hybrid='W' follows the objective's gradient, which needs the products with Aᴴ "
                "that FGMRES does without. Use jflex.FLSQR(hybrid='W')."
            )
