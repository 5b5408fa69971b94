"""The flexible Golub-Kahan and flexible Arnoldi processes, under the paper's letters.

Each is a few QR factorisations that grow by a column a step. With k counting from 0, step k
takes z = L⁻¹v for the latest v and returns the next v.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
from jaxtyping import Array

from jflex.krylov.basis import Basis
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
    def start(cls, AH: Product, r: Vector, capacity: int, plain: bool) -> Self:
        U, u = Basis.starting_with(capacity + 1, r, plain)
        V, v = Basis.starting_with(capacity + 1, AH(u), plain)
        return cls(U, V, v)

    def advance(self, A: Product, AH: Product, k: Array, z: Vector) -> Self:
        U, u = self.U.append(k + 1, A(z))
        V, v = self.V.append(k + 1, AH(u))
        return type(self)(U, V, v)

    @property
    def left(self) -> Basis:
        """The basis of the data space, whose factor is [βe₁, M]."""
        return self.U


class Arnoldi(eqx.Module):
    """The flexible Arnoldi process: A Z = V H, where [r₀, A Z] = V [βe₁, H]."""

    V: Basis
    v: Vector

    @classmethod
    def start(cls, AH: Product, r: Vector, capacity: int, plain: bool) -> Self:
        return cls(*Basis.starting_with(capacity + 1, r, plain))

    def advance(self, A: Product, AH: Product, k: Array, z: Vector) -> Self:
        return type(self)(*self.V.append(k + 1, A(z)))

    @property
    def left(self) -> Basis:
        """The basis of the data space, whose factor is [βe₁, H]."""
        return self.V
