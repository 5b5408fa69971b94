"""What a method is given, and what it must return."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jflex._inputs import Shape
from jflex._numerics import at_precision, like, norm
from jflex._solution import Decomposition
from jflex.krylov.projected import Projected
from jflex.noise import estimate_noise
from jflex.operators.base import Operator
from jflex.priors.base import Prior, transform_of
from jflex.priors.null_space import Projection
from jflex.priors.transforms import AbstractTransform, Synthesis
from jflex.rules.base import Fixed, Rule
from jflex.rules.discrepancy import Discrepancy
from jflex.rules.stopping import Minimised, StoppingRule


class Problem(eqx.Module):
    """A checked problem, all in one precision. It may gain fields.

    Attributes:
        A: The operator.
        b: The data, in `A.out_shape`.
        x0: The starting point, in `A.in_shape`. It is zero unless one was given.
        prior: The prior.
        rule: The rule for λ. A number arrives as a rule that always chooses it.
    """

    A: Operator
    b: Array
    x0: Array
    prior: Prior
    rule: Rule
    _null: Projection | None  # onto what Ψ cannot see; None if it has an inverse
    _origin: Array | None  # the constant among that which fits b best
    _centred: Array  # b − A origin
    _over_reals: bool = eqx.field(static=True)  # whether A is linear over the reals only
    _warm: bool = eqx.field(static=True)  # whether x0 was given
    _plain: bool = eqx.field(static=True)  # whether JAX differentiates the loop by itself

    @property
    def transform(self) -> AbstractTransform:
        """The prior's Ψ."""
        return transform_of(self.prior)

    @property
    def lam(self) -> Array | None:
        """λ if it is a fixed number, else None."""
        return self.rule.lam if isinstance(self.rule, Fixed) else None

    @property
    def _coefficient_shape(self) -> Shape:
        return self._synthesis.in_shape

    @property
    def _synthesis(self) -> Operator:
        return Synthesis.of(self.transform, self.x0)

    @property
    def _first_lam(self) -> Array:
        return jnp.zeros((), self.b.real.dtype) if self.lam is None else self.lam

    def _first_residual(self) -> Array:
        return self.b - self.A(self.x0) if self._warm else self.b

    def _target(self) -> Array:
        data_norm = norm(self.b)
        return like(self.rule.target(data_norm), data_norm)

    def _rule_state(self) -> PyTree:
        return at_precision(jax.tree.map(jnp.asarray, self.rule.init()), self.b.dtype)

    def _choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        lam, state = self.rule.choose(projected, state)
        lam = like(lam, projected.data_norm)
        return jnp.where(lam < 0, jnp.inf, lam), at_precision(state, lam.dtype)

    def _require_number(self, method: "Method") -> None:
        if self.lam is None:
            raise ValueError(
                f"lam must be a number for method={type(method).__name__}, which has no projected "
                "problem for a rule to choose λ from. Pass a number, or use method=jflex.MMGKS(), "
                "which minimises the same objective and takes any rule."
            )

    def _require_inverse(self, method: "Method") -> None:
        if not self.transform._invertible(self.A.in_shape):
            raise ValueError(
                f"method={type(method).__name__} works on the coefficients Ψx and must invert Ψ, "
                f"but the prior's {type(self.transform).__name__} has no inverse. "
                "Use method=jflex.MMGKS(), which needs none."
            )


class Iterate(eqx.Module):
    """What a method reports at the start and after each step.

    Attributes:
        x: The current solution.
        lam: The λ behind it.
        residual_norm: ‖Ax − b‖.
        solved: Whether x is known to be the answer. It ends the solve as CONVERGED.
        broke_down: Whether no further step is possible. It ends the solve as BREAKDOWN.
        gap: An estimate of how far the objective is above its minimum, relative to its size.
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
    """

    _inverts_weights: ClassVar[bool] = False  # whether it multiplies by L⁻¹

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

    def _automatic_rule(self, A: Operator, b: Array, transform: AbstractTransform) -> Rule:
        """What `lam=None` means."""
        return Discrepancy(estimate_noise(A, b, transform))

    def _decomposition(self, problem: Problem, state: PyTree, steps: Array) -> Decomposition:
        raise ValueError(
            f"keep_basis=True has nothing to keep: {type(self).__name__} builds no growing basis. "
            "Leave it out, or use FLSQR, FLSMR or FGMRES."
        )


class Minimiser(Method):
    """A method that converges to the minimiser of ‖Ax − b‖² + λ · penalty."""

    _smoothed: ClassVar[bool] = True  # whether that is the smoothed penalty

    def default_stop(self, problem: Problem) -> StoppingRule:
        return Minimised(1e-7, patience=10)
