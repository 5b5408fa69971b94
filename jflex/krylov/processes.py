"""The flexible Golub-Kahan and flexible Arnoldi processes, under the paper's letters.

Each is a few QR factorisations that grow by a column a step. With k counting from 0, step k
takes z = L⁻¹v for the latest v and returns the next v.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jflex.core.numerics import matmul, normalise
from jflex.krylov.basis import Basis
from jflex.krylov.restart import Storage
from jflex.krylov.rows import Vector

Product = Callable[[Vector], Vector]


class GolubKahan(eqx.Module):
    """Algorithm 1: A Z = U M and Aᴴ U = V T.

    [r₀, A Z] = U [βe₁, M] and Aᴴ U = V T are QR factorisations, so β, M and T are the triangular
    factors of U and V. The product with Aᴴ runs a step ahead, because FLSMR needs T_{k+1}.
    """

    U: Basis
    V: Basis
    v: Vector

    @classmethod
    def start(cls, AH: Product, r: Vector, capacity: int, storage: Storage) -> Self:
        U, u = Basis.starting_with(capacity + 1, r, storage)
        V, v = Basis.starting_with(capacity + 1, AH(u), storage)
        return cls(U, V, v)

    def advance(self, A: Product, AH: Product, k: Array, z: Vector) -> Self:
        U, u = self.U.append(k + 1, A(z))
        V, v = self.V.append(k + 1, AH(u))
        return type(self)(U, V, v)

    def compressed(self, Q: Array, residual: Array) -> Self:
        """The process for the directions Z Q, with Aᴴr as its next v. `residual` is r's
        coefficients in U. It needs no product."""
        v = normalise(matmul(matmul(self.V.factor, residual), self.V.rows))[0]
        U, P = self.U.compressed(_after_residual(Q))
        return type(self)(U, self.V.compressed(P)[0], v)

    @property
    def left(self) -> Basis:
        """The basis of the data space, whose factor is [βe₁, M]."""
        return self.U


class Arnoldi(eqx.Module):
    """The flexible Arnoldi process: A Z = V H, where [r₀, A Z] = V [βe₁, H]."""

    V: Basis
    v: Vector

    @classmethod
    def start(cls, AH: Product, r: Vector, capacity: int, storage: Storage) -> Self:
        return cls(*Basis.starting_with(capacity + 1, r, storage))

    def advance(self, A: Product, AH: Product, k: Array, z: Vector) -> Self:
        return type(self)(*self.V.append(k + 1, A(z)))

    def compressed(self, Q: Array, residual: Array) -> Self:
        """The process for the directions Z Q, with r as its next v. `residual` is r's coefficients
        in V. It needs no product."""
        v = normalise(matmul(residual, self.V.rows))[0]
        return type(self)(self.V.compressed(_after_residual(Q))[0], v)

    @property
    def left(self) -> Basis:
        """The basis of the data space, whose factor is [βe₁, H]."""
        return self.V


def _after_residual(Q: Array) -> Array:
    """The matrix that takes [r₀, A Z] to [r₀, A Z Q]."""
    return block_diag(jnp.ones((1, 1), Q.dtype), Q)
