"""The rule behind `lam=None`."""

from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.inputs import as_positive
from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.base import MethodTraits, Rule, Validation


class HeldOut(Rule):
    """The λ that best predicts data which a trial solve was not shown. `lam=None` uses it.

    This is cross-validation (Stone, 1974). It needs no noise level, takes any operator, prior,
    weights, bounds and noise model, and is deterministic. A tenth of the data are held out, or
    several parts in turn if there are few. The solve then runs on all of them, and ends as
    `POOR_FIT` if the model does not explain them. `max_steps` and `steps` do not count the steps of
    the trials.

    With a minimiser, such as hybrid "W", `MMGKS` or `FISTA`, a trial lowers λ from a large value
    until the prediction gets worse, and the solve goes on from the trial's x. If its steps are to
    be differentiated, it starts again from x0 instead; see `solve`'s `gradient`. With hybrids "I"
    and "R" the trial runs with λ = 0. It gives a residual norm for the discrepancy principle, and a
    last step in case the solve does not reach that. If b is nearly constant and there is no x0,
    both start from that constant.

    For a gradient the choice counts as fixed, except that λ follows the units of the problem.

    Args:
        safety: A factor on the λ that a minimiser is given. An error in A that x can absorb,
            such as a PSF of slightly the wrong shape, is one that no held-out data can show.
    """

    safety: Array

    def __init__(self, *, safety: ArrayLike = 1.0) -> None:
        self.safety = as_positive("safety", safety)

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        raise ValueError(
            "HeldOut chooses λ before the first step, and not from a projected problem. Call its "
            "prepared_for(problem, method), and use the rule that returns."
        )

    def validation(self) -> Validation | None:
        overridden = type(self).prepared_for is not HeldOut.prepared_for
        return None if overridden else Validation(self.safety)

    def prepared_for(self, problem: Problem, method: MethodTraits) -> Rule:
        """The rule that the trials choose. A solve runs them in its own loop, and never calls this;
        it is for a rule of your own that builds on this one."""
        return problem.cross_validate(problem, method, Validation(self.safety))
