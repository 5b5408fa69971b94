"""A small Tikhonov problem with one λ that gains a column a step, solved without an SVD."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jflex.core.numerics import like
from jflex.krylov.basis import Basis
from jflex.krylov.restart import KEPT, Storage
from jflex.krylov.rows import first, with_entry
from jflex.krylov.tikhonov import Factored, Factors


class GrowingQR(eqx.Module):
    """The QR factorisation of [matrix; √λ I], with the rows of the two interleaved so that its
    buffers can grow at the end. Like the SVD of `Tikhonov`, it is only ever a solver."""

    basis: Basis

    @classmethod
    def empty(cls, capacity: int, dtype: jnp.dtype, storage: Storage) -> Self:
        return cls(Basis.empty(capacity, jnp.zeros(2 * (capacity + 1), dtype), storage))

    def append(self, k: Array, matrix: Array, lam: Array) -> Self:
        """Take in column k. The earlier ones, and λ, must be as they were."""
        column, lam = lax.stop_gradient((matrix[:, k], lam))
        ridge = with_entry(jnp.zeros_like(column), k, like(jnp.sqrt(lam), column))
        return type(self)(self.basis.append(k, jnp.stack([column, ridge], axis=1).ravel())[0])

    def restarted(self, matrix: Array, lam: Array) -> Self:
        """The factorisation of the columns that a restart has kept."""
        kept = jnp.arange(KEPT, dtype=jnp.int32)
        return lax.scan(lambda qr, k: (qr.append(k, matrix, lam), None), self, kept)[0]

    def solution(self, count: Array, matrix: Array, rhs: Array, lam: Array) -> Array:
        """The y for the first `count` columns, and an rhs that is zero after its first entry."""
        R, heads = lax.stop_gradient((self.basis.triangle(count), self.basis.rows[:, 0]))
        used = jnp.diagonal(R) != 0  # a column that depends on the earlier ones is left out
        data = first(count, heads.conj()) * rhs[0]
        triangle = lax.stop_gradient(_Triangle(R + jnp.diag(like(~used, R)), data, used))
        return Factored(matrix, rhs, jnp.zeros_like(heads), triangle).solution(lam)


class _Triangle(Factors):
    """Good for the λ of the factorisation alone."""

    R: Array
    data: Array  # Qᴴ rhs
    used: Array

    def solution(self, lam: Array) -> Array:
        return solve_triangular(self.R, self.data)

    def normal_inverse(self, lam: Array, v: Array) -> Array:
        half = solve_triangular(self.R, v, trans="C")
        return solve_triangular(self.R, jnp.where(self.used, half, 0))
