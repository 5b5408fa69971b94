"""The way into the search for λ. A rule chooses λ at each step; a search runs before the first."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import as_positive
from jflex.loop.phases import Phases
from jflex.loop.run import Loop
from jflex.methods.base import Method
from jflex.methods.denoising.method import is_plug_and_play
from jflex.posing.problem import Problem
from jflex.rules.base import MethodTraits, Rule
from jflex.search.chosen import Stopped, Validated
from jflex.search.continuation import Continuation
from jflex.search.early_stopping import EarlyStopping
from jflex.search.noise_level import NoiseLevel
from jflex.search.race import Entry


class Validation(NamedTuple):
    """A search for λ by cross-validation, with its options."""

    safety: Array
    known: Array | None = None  # a λ to use with no trials, unless it is negative
    across: str | None = None

    def stand_in(self, method: Method | None) -> Rule:
        """A rule of the kind that the trials will choose, for the problem to hold until then."""
        zero = jnp.zeros_like(self.safety)
        return Validated(zero, zero) if method is None or method.minimises else Stopped(zero, zero)

    def phases(
        self, problem: Problem, method: Method, resumes: bool = False, rival: Entry | None = None
    ) -> Phases:
        """The trials that suit this method, and then the solve. See `Continuation`."""
        if is_plug_and_play(method):
            return NoiseLevel(problem, *self)
        if method.minimises:
            return Continuation(problem, method, *self, resumes, rival)
        if self.across is not None:
            raise ValueError(
                f"HeldOut(across=) cannot serve method={type(method).__name__}, whose lam follows "
                "each item's residual. Leave method out, or use FLSQR(hybrid='W') or MMGKS()."
            )
        return EarlyStopping(problem)

    def chosen_rule(self, problem: Problem, method: Method) -> Rule:
        """The rule that the trials choose, without the solve that would follow."""
        phases = self.phases(problem, method)
        run = Loop(method, phases).after_trials()
        return phases.concluded(phases.entered(run.phase, run.search)[1]).rule


class HeldOut(Rule):
    """The λ that best predicts data which a trial solve was not shown. `lam=None` uses it.

    This is cross-validation (Stone, 1974). It needs no noise level, takes any operator, prior,
    weights, bounds and noise model, and is deterministic. A tenth of the data are held out, or
    several parts in turn if there are few. The solve then runs on all of them, and ends as
    `POOR_FIT` if the model does not explain them, or as `UNDECIDED` if noise cannot be told from
    signal. `max_steps` and `steps` do not count the steps of the trials.

    With a minimiser, such as hybrid "W", `MMGKS` or `FISTA`, a trial lowers λ from a large value
    until the prediction gets worse, and the solve goes on from the trial's x. If its steps are to
    be differentiated, it starts again from x0 instead; see `solve`'s `gradient`. With hybrids "I"
    and "R" the trial runs with λ = 0. It gives a residual norm for the discrepancy principle, and a
    last step in case the solve does not reach that. If b is nearly constant and there is no x0,
    both start from that constant. For a `Denoiser` the trial measures the noise's variance.

    For a gradient the choice counts as fixed, except that λ follows the units of the problem.

    Args:
        safety: A factor on the λ that a minimiser is given. An error in A that x can absorb,
            such as a PSF of slightly the wrong shape, is one that no held-out data can show.
        across: The name of an axis of `vmap` or of a mesh. The items along it pool their scores,
            and share one λ. With `method=None` they then get the minimiser.
    """

    safety: Array
    across: str | None = eqx.field(static=True)

    def __init__(self, *, safety: ArrayLike = 1.0, across: str | None = None) -> None:
        self.safety, self.across = as_positive("safety", safety), across

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"across": None} | state)

    def validation(self) -> Validation | None:
        overridden = type(self).prepared_for is not HeldOut.prepared_for
        return None if overridden else self._search()

    def prepared_for(self, problem: Problem, method: MethodTraits) -> Rule:
        """The rule that the trials choose. A solve runs them in its own loop, and never calls this;
        it is for a rule of your own that builds on this one."""
        return self._search().chosen_rule(problem, cast(Method, method))

    def _search(self) -> Validation:
        try:
            if self.across is not None:
                lax.axis_size(self.across)
        except (NameError, TypeError):
            raise ValueError(
                f"across={self.across!r} names no axis here. Call solve inside jax.vmap(..., "
                f"axis_name={self.across!r}), or inside a shard_map whose mesh has that axis."
            ) from None
        return Validation(self.safety, across=self.across)
