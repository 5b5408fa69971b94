"""What the loop asks of a search for λ, which takes the first phases of a solve."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.methods.base import Iterate
from jflex.posing.problem import Problem


class Phases:
    """The problems that one compiled step is run on, in turn. The last phase is the solve itself.

    Those before it are trials, whose steps are neither counted, recorded nor differentiated. What
    they find is kept in `search`, a pytree of arrays. This base class has no trials.
    """

    trials = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def first(self) -> tuple[Any, PyTree]:
        """The number of the first phase to run, and the first `search`."""
        return 0, None

    def posed(self, phase: Any, search: PyTree) -> Problem:
        """The problem for the next step of this phase."""
        return self.problem

    def entered(self, phase: Any, search: PyTree) -> tuple[Problem, PyTree]:
        """The problem that this phase starts from, and `search` made ready for it."""
        return self.posed(phase, search), search

    def skips(self, phase: Array, search: PyTree) -> Array | None:
        """Whether this phase is of no use, and is to take no step. None means that none ever is."""
        return None

    def observed(
        self, phase: Array, search: PyTree, steps: Array, old: Array, new: Iterate, active: Array
    ) -> tuple[PyTree, Array]:
        """`search` after a trial's step from x = `old` to `new.x`, and whether that trial is over.

        `steps` counts this step too. An item of a batch that is not `active` keeps its `search`.
        """
        return search, jnp.array(True)

    def is_undecided(self, search: PyTree) -> Array:
        """Whether the trials found no best λ."""
        return jnp.array(False)

    def concluded(self, search: PyTree) -> Problem:
        """The problem of the last phase, with the rule that the trials chose."""
        return self.problem
