"""What a method must do, and what it reports."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.solution import Decomposition
from jflex.posing.problem import Problem, has_inverse
from jflex.rules.stopping import Minimised, SmallChange, StoppingRule


class Iterate(eqx.Module):
    """What a method reports at the start and after each step.

    Attributes:
        x: The current solution.
        lam: The λ behind it.
        residual_norm: ‖Ax − b‖.
        solved: Whether x is known to be the answer. It ends the solve as CONVERGED.
        broke_down: Whether no further step is possible. It ends the solve as BREAKDOWN.
        gap: How far the objective may be above its minimum, relative to its size: a duality gap, or
            a measure of the optimality conditions. A short step is not CONVERGED until it is small.
            Zero means that there is none. Infinity marks a trial that was dropped, so that its
            lack of change is not taken for convergence.
    """

    x: Array
    lam: Array
    residual_norm: Array
    solved: ArrayLike = eqx.field(default=False, kw_only=True)
    broke_down: ArrayLike = eqx.field(default=False, kw_only=True)
    gap: ArrayLike = eqx.field(default=0.0, kw_only=True)


class Method(eqx.Module):
    """An iteration, as two pure functions. `solve` supplies the loop, the stopping rule, the
    history, batching and gradients.

    To write your own, subclass this and define `init` and `step`.

    Attributes:
        needs: What the prior must give it: any one of these, from "weights" and "prox".
        inverts_weights: Whether it multiplies by L⁻¹, so that no coefficient may go unpenalised.
        minimises: What it converges to the minimiser of: the "smoothed" objective, the "exact"
            one, or None. `gradient="implicit"` needs one of the two.
        recycles: Whether its subspace is only a few directions around the iterate, as `MMGKS`'s is,
            and not a growing basis that holds the whole of x. Rules for λ adapt to that.
        creeps: Whether x needs many steps to converge after λ changes. If so, `lam=None` takes more
            steps at each λ that it tries.
        takes_bounds: Whether it keeps to `problem.bounds`. If not, `solve` refuses them.
        takes_noise: Whether it follows `problem.noise`, likewise.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    inverts_weights: ClassVar[bool] = False
    minimises: ClassVar[str | None] = None
    recycles: ClassVar[bool] = False
    creeps: ClassVar[bool] = True
    takes_bounds: ClassVar[bool] = False
    takes_noise: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem, capacity: int) -> tuple[PyTree, Iterate]:
        """The first state, a pytree of arrays, and the starting point.

        Buffers need room for `capacity` steps. If the solve outlasts that, they are padded with
        zeros to the shapes that a larger capacity gives.
        """

    @abc.abstractmethod
    def step(self, problem: Problem, state: PyTree, k: Array) -> tuple[PyTree, Iterate]:
        """Step k, counting from 0. The new state has the shapes and dtypes of the old."""

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if the method cannot solve this problem."""

    def default_stop(self, problem: Problem) -> StoppingRule:
        """What `stop="auto"` means. The default asks the rule for λ."""
        return problem.rule.default_stop()

    def decomposition(self, problem: Problem, state: PyTree, steps: Array) -> Decomposition:
        """What `keep_basis=True` returns, from the last state."""
        raise ValueError(
            f"keep_basis=True has nothing to keep: {type(self).__name__} builds no growing basis. "
            "Leave it out, or use FLSQR, FLSMR or FGMRES."
        )


class Minimiser(Method):
    """A method that converges to the minimiser of ‖Ax − b‖² + λ · penalty."""

    minimises = "smoothed"

    def default_stop(self, problem: Problem) -> StoppingRule:
        if not problem.rule.is_estimate():
            return Minimised(SmallChange(1e-7, patience=10))
        return certified(problem, problem.rule.default_stop())


def certified(problem: Problem, settled: StoppingRule) -> StoppingRule:
    """The stop for a λ that was chosen. x need be no more exact than λ is, but a short step is
    still no proof."""
    if has_inverse(problem):
        return Minimised(settled)
    # Without an inverse the gap is about a hundred times the objective's true excess.
    return settled if problem.prior.curves_down() else Minimised(settled, largest_gap=0.3)
