"""The paper's hybrids "I" and "R" of FLSQR, FLSMR and FGMRES (Chung and Gazzola, 2019).

All three keep the iterate as coefficients, s = Ψx = s₀ + Z y, with zₖ = Lₖ⁻¹vₖ.

Hybrid "R" penalises ‖R y‖, where Z = Q R. It is run on Q rather than Z: the two span the same
space and give the same U and V, the penalty becomes a plain norm, and R is never inverted.
"""

import functools
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.batching import anywhere, for_each_item, unless_alone
from jflex.core.inputs import Shape
from jflex.core.mesh import varying
from jflex.core.numerics import eps, inner, join_parts, like, matmul, norm, split_parts, times
from jflex.core.solution import Decomposition
from jflex.krylov.basis import Basis, Stack, factorised
from jflex.krylov.growing import GrowingQR
from jflex.krylov.processes import Arnoldi, GolubKahan, Product
from jflex.krylov.projected import Curve, Projected, length, misfit, no_distance, trace
from jflex.krylov.restart import Storage, kept_columns
from jflex.krylov.rows import first
from jflex.krylov.tikhonov import Tikhonov
from jflex.methods import common
from jflex.methods.base import Iterate, Method
from jflex.methods.common import first_lam, reference_of, rule_state, synthesis_of, target_of
from jflex.methods.preconditioner import Preconditioner, first_state, preconditioned
from jflex.posing.problem import Problem
from jflex.priors.base import evaluate
from jflex.rules.base import is_scheduled

Affine = tuple[Array, Array]  # (M, d), standing for y ↦ My − d
_Choice = tuple[Array, Array, Array, PyTree]  # y, λ, ‖Ax − b‖ and the rule's state


class _Reference(eqx.Module):
    """The directions of x, orthonormalised, and the rule's reference less x0 along them."""

    basis: Basis
    along: Array


class _State(NamedTuple):
    process: GolubKahan | Arnoldi
    Z: Stack  # for hybrid "R" a Basis, which holds Q and R
    y: Array
    s: Array
    qr: GrowingQR
    searching: Array  # whether the rule has begun to search for λ, after which the QR is not used
    steps: Array  # of this item of a batch, whose state stands still once it has stopped
    rule: PyTree
    reference: _Reference | None
    extra: PyTree  # the preconditioner's


class Hybrid(Method):
    """FLSQR's step. It is hybrid "R" if `orthonormal`, and else "I"."""

    orthonormal: bool = eqx.field(static=True)
    memory: int | None = eqx.field(static=True)
    precondition: Preconditioner | None

    _process: ClassVar[type[GolubKahan] | type[Arnoldi]] = GolubKahan

    @property
    def inverts_weights(self) -> bool:  # type: ignore[override]
        return self.precondition is None

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        memory = self.memory if self.memory and self.memory < problem.max_steps else None
        capacity, storage = memory or capacity, Storage(problem.plain, memory)
        r, s = common.first_residual(problem), problem.transform(problem.x0)
        (_, AH), flat = _products(problem), _flatten(problem, s)
        process = self._process.start(AH, _flatten(problem, r), capacity, storage)
        y, reference = jnp.zeros(capacity, flat.dtype), None
        if (wanted := reference_of(problem)) is not None:
            reference = _Reference(Basis.empty(capacity, _flatten(problem, wanted), storage), y)
        rows = memory or capacity + 1  # with a spare row Z has V's shape, and shares its kernels
        state = _State(
            process,
            (Basis if self.orthonormal else Stack).empty(rows, flat, storage),
            y,
            s,
            GrowingQR.empty(capacity, flat.dtype, storage),
            jnp.array(False),
            jnp.int32(0),
            rule_state(problem),
            reference,
            first_state(self.precondition, problem),
        )
        solved = process.V.broke_down(0) | (norm(r) <= target_of(problem))
        start = Iterate(problem.x0, first_lam(problem), norm(r), solved=solved)
        return for_each_item(state, problem.b), start

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        synthesis, shape, storage = synthesis_of(problem), state.s.shape, state.Z.storage
        if storage.memory is not None:
            restarted = functools.partial(self._restarted, problem)
            state = jax.lax.cond(storage.restarts(k), restarted, lambda same: same, state)
        j = storage.column(k)

        state, z = self._direction(problem, state, k)
        Z, z = state.Z.append(j, _flatten(problem, z))
        process = state.process.advance(*_products(problem), j, z)
        if (reference := state.reference) is not None:
            reference = _follow(problem, reference, j, synthesis(_restore(problem, z, shape)))

        state = state._replace(process=process, reference=reference)
        qr, searching, (y, lam, residual_norm, rule) = self._regularise(problem, state, k)
        Z, correction = Z.combine(j + 1, jnp.pad(y, (0, len(Z.rows) - len(y))))
        s = _restore(problem, correction, shape)
        s = s + problem.transform(problem.x0) if problem.warm_start else s

        fits = residual_norm <= 32 * eps(lam) * norm(problem.b)
        broke_down = process.V.broke_down(j + 1)
        x, solved = synthesis(s), broke_down & fits
        iterate = Iterate(x, lam, residual_norm, solved=solved, broke_down=broke_down)
        return _State(process, Z, y, s, qr, searching, k + 1, rule, reference, state.extra), iterate

    def _direction(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Array]:
        """z, as coefficients."""
        if self.precondition is None:
            weights = evaluate(problem.prior.weights, state.s, k)
            if not self.orthonormal:  # beside weights this large, the unweighted z₁ is lost
                weights = jnp.where(weights > 0.1 / eps(weights), jnp.inf, weights)
            return state, times(weights, self._coefficients(problem, state.process.v))
        count = state.Z.storage.column(k) + 1
        matrix, rhs = _fit(state.process, count)
        left, residual = state.process.left.combine(count, rhs - matmul(matrix, state.y))
        z, extra = preconditioned(
            self.precondition,
            problem,
            state.extra,
            v=self._in_x(problem, state.process.v),
            x=synthesis_of(problem)(state.s),
            residual=_restore(problem, residual, problem.b.shape),
            step=k,
        )
        process = eqx.tree_at(lambda process: process.left, state.process, left)
        return state._replace(process=process, extra=extra), z

    def _restarted(self, problem: Problem, state: _State) -> _State:
        """The state with only the kept directions. They are orthonormal combinations of the old
        ones, so x and either hybrid's penalty stay as they are."""
        Q, R = factorised(kept_columns(state.y))
        matrix, rhs = _fit(state.process, jnp.int32(len(Q) + 1))
        process = state.process.compressed(Q, rhs - matmul(matrix, state.y))
        Z, reference = state.Z.restricted(Q), state.reference
        if self.orthonormal:
            Z = Basis(Z.rows, Z.storage, jnp.eye(len(Q), dtype=Q.dtype))
        if reference is not None:
            basis, P = reference.basis.compressed(Q)
            along = jnp.pad(matmul(P.T.conj(), reference.along), (0, len(Q) - len(R)))
            reference = _Reference(basis, along)
        count = jnp.int32(len(R) + 1)
        matrix, _ = self._project(process, _fit(process, count), count)
        qr = state.qr.restarted(matrix, first_lam(problem))
        y = jnp.pad(R[:, 0], (0, len(Q) - len(R)))
        return state._replace(process=process, Z=Z, y=y, qr=qr, reference=reference)

    def _regularise(
        self, problem: Problem, state: _State, k: Array
    ) -> tuple[GrowingQR, Array, _Choice]:
        """Choose λ and solve the projected problem. Only a search for λ needs its SVD."""
        data_norm, lam, j = norm(problem.b), first_lam(problem), state.Z.storage.column(k)
        fit, running = _fit(state.process, j + 2), unless_alone(state.steps == k)
        matrix, rhs = minimised = self._project(state.process, fit, j + 2)

        def searched(wanted: Array) -> _Choice:
            # LAPACK takes the items of a batch in turn, and has little to do for a matrix of zeros.
            own = jnp.where(unless_alone(wanted), matrix, 0)
            small = Tikhonov.factorise(own, rhs, columns=j + 1)
            residual = Curve(misfit, small) if minimised is fit else Curve(length, small, fit)
            distance = Curve(no_distance, small)
            if (reference := state.reference) is not None:
                distance = Curve(length, small, (reference.basis.triangle(j + 1), reference.along))
            curves = residual, Curve(trace, small), distance
            projected = Projected(k + 1, data_norm, like(j + 2, data_norm), small, curves)
            lam, rule = common.choose_lam(problem, projected, state.rule)
            return varying((small.solution(lam), lam, projected.residual_norm(lam), rule), problem)

        def grown() -> tuple[GrowingQR, Array, Array]:
            qr = state.qr.append(j, matrix, lam)
            y = qr.solution(j + 1, matrix, rhs, lam)
            return varying((qr, y, norm(matmul(fit[0], y) - fit[1])), problem)

        if problem.lam is not None and not is_scheduled(problem.rule):
            qr, y, residual_norm = grown()
            return qr, state.searching, (y, lam, residual_norm, state.rule)
        waits = functools.partial(problem.rule.waits, k + 1, data_norm=data_norm, state=state.rule)
        if waits(data_norm) is None:
            return state.qr, state.searching, searched(running)
        unused = varying((state.qr, jnp.zeros_like(matrix[0]), data_norm), problem)
        qr, y, floor = jax.lax.cond(anywhere(running & ~state.searching), grown, lambda: unused)
        searching = state.searching | ~cast(Array, waits(floor))
        waiting, wanted = varying((y, lam, floor, state.rule), problem), running & searching

        def each_its_own() -> _Choice:
            choose = functools.partial(jnp.where, unless_alone(wanted))
            return jax.tree.map(choose, searched(wanted), waiting)

        return qr, searching, jax.lax.cond(anywhere(wanted), each_its_own, lambda: waiting)

    def _coefficients(self, problem: Problem, v: Array) -> Array:
        """A vector of V as coefficients, ready to be weighted."""
        return _restore(problem, v, synthesis_of(problem).in_shape)

    def _in_x(self, problem: Problem, v: Array) -> Array:
        """A vector of V in the space of x."""
        return problem.transform.adjoint_to(self._coefficients(problem, v), problem.x0.shape)

    def _project(self, process: PyTree, fit: Affine, count: Array) -> Affine:
        """What the method minimises the norm of. `fit` stands for Ax − b, in `count` vectors."""
        return fit

    def decomposition(self, problem: Problem, state: _State, steps: Array) -> Decomposition:
        process, count = state.process, state.Z.storage.column(steps - 1) + 1
        Z, M, R = state.Z.columns(count)[:, : len(state.y)], _fit(process, count + 1)[0], None
        if self.orthonormal:
            R = cast(Basis, state.Z).triangle(count)[: len(state.y), : len(state.y)]
            Z, M = matmul(Z, R), matmul(M, R)

        def in_x_space(fn: Product, columns: Array) -> Array:
            return jax.vmap(lambda s: fn(s).ravel(), 1, 1)(columns)

        Z = in_x_space(lambda s: synthesis_of(problem)(s.reshape(state.s.shape)), Z)
        V = process.V.columns(count + 1)
        if process.left is process.V:  # Arnoldi's one basis
            return Decomposition(Z, V, H=M, R=R)
        V = in_x_space(functools.partial(self._in_x, problem), V)
        U, T = process.left.columns(count + 1), process.V.triangle(count + 1)
        return Decomposition(Z, V, U=U, M=M, T=T, R=R)


class NormalHybrid(Hybrid):
    """FLSMR's step."""

    def _project(self, process: GolubKahan, fit: Affine, count: Array) -> Affine:
        T = process.V.triangle(count)
        return matmul(T, fit[0]), matmul(T, fit[1])


class ArnoldiHybrid(Hybrid):
    """FGMRES's step."""

    _process = Arnoldi

    def check(self, problem: Problem) -> None:
        if problem.b.size != problem.x0.size:
            raise ValueError(
                f"FGMRES needs a square A, but A maps shape {problem.A.in_shape} to shape "
                f"{problem.A.out_shape}: a matrix of shape {(problem.b.size, problem.x0.size)}. "
                "Use method=jflex.FLSQR()."
            )

    def _coefficients(self, problem: Problem, v: Array) -> Array:
        return problem.transform(self._in_x(problem, v))

    def _in_x(self, problem: Problem, v: Array) -> Array:
        # V stays in the space of b, so residual norms are true even if Ψ is not orthogonal.
        x = _restore(problem, v, problem.A.in_shape)
        if problem.weights is None:
            return x
        # v is zero at an ignored datum, which would leave a hole in x. A spreads v over it.
        spread = problem.unweighted(x).reshape(x.shape)
        return jnp.where(problem.weights.reshape(x.shape) == 0, spread, x)


def _fit(process: GolubKahan | Arnoldi, count: Array) -> Affine:
    """M and βe₁, for the first `count` vectors of the data space."""
    factor = process.left.triangle(count)
    return factor[:, 1:], factor[:, 0]


def _flatten(problem: Problem, array: Array) -> Array:
    """An array as a vector over the field that A is linear over."""
    return (split_parts(array) if problem.over_reals else array).ravel()


def _restore(problem: Problem, vector: Array, shape: Shape) -> Array:
    return join_parts(vector.reshape(2, *shape)) if problem.over_reals else vector.reshape(shape)


def _products(problem: Problem) -> tuple[Product, Product]:
    """A Ψ⁻¹ and its adjoint on flat vectors."""
    A = problem.A @ synthesis_of(problem)
    return (
        lambda s: _flatten(problem, A(_restore(problem, s, A.in_shape))),
        lambda y: _flatten(problem, A.adjoint(_restore(problem, y, A.out_shape))),
    )


def _follow(problem: Problem, reference: _Reference, k: Array, direction: Array) -> _Reference:
    visible = problem.A.region_of_interest
    basis, q = reference.basis.append(k, _flatten(problem, visible(direction)))
    along = inner(q, _flatten(problem, cast(Array, reference_of(problem)) - visible(problem.x0)))
    return _Reference(basis, first(k + 1, reference.along.at[k].set(along)))
