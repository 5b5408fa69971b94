"""A small Tikhonov problem, solved for any λ from one SVD.

The matrix is padded with zeros, so its SVD has repeated singular values and no derivative.
The SVD is therefore only ever a solver. Derivatives, of any order, come from the normal
equations.
"""

import abc
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jflex.core import numerics
from jflex.core.numerics import abs2, divide, eps, like, matmul, norm, normalise, reciprocal, times

# The sizes of leading submatrix for which an SVD is compiled, so that early steps do not pay for
# the whole buffer. Each costs 4 to 8 times the one before.
_CORNERS = (24, 56, 128, 256, 512, 1024, 2048)


class Factors(eqx.Module):
    """Whatever solves the problem. Nothing is differentiated through it."""

    @abc.abstractmethod
    def solution(self, lam: Array) -> Array:
        """The y that minimises it."""

    @abc.abstractmethod
    def normal_inverse(self, lam: Array, v: Array) -> Array:
        """(matrixᴴ matrix + λ)⁻¹ v."""


class Spectrum(Factors):
    """The problem in its singular basis, scaled so that the matrix and the data have norm one.

    Everything here is cheap, and differentiable in λ alone.
    """

    sigma: Array  # those lost in rounding are zero
    V: Array
    data: Array  # Uᴴ rhs
    offset: Array  # Vᴴ offset
    outside: Array  # the norm of the part of rhs that U does not span
    matrix_norm: Array
    data_norm: Array

    def gains(self, lam: Array) -> Array:
        """1 / (σ² + λ) in the scaled problem, and zero where that is infinite."""
        return reciprocal(self.sigma**2 + self._scaled(lam))

    def solution(self, lam: Array) -> Array:
        pull = times(self.sigma, self.data) - times(self._scaled(lam), self.offset)
        y = matmul(self.V, times(self.gains(lam), pull))
        return times(self.data_norm / self.matrix_norm, y)

    def normal_inverse(self, lam: Array, v: Array) -> Array:
        gains = self.gains(lam) / self.matrix_norm / self.matrix_norm
        return matmul(self.V, times(gains, matmul(self.V.T.conj(), v)))

    def residual_norm(self, lam: Array) -> Array:
        lost = jnp.where(self.sigma == 0, 1, self._scaled(lam) * self.gains(lam))
        squares = jnp.sum(lost**2 * abs2(self.data + times(self.sigma, self.offset)))
        squares += self.outside**2
        return self.data_norm * numerics.square_root(squares)

    def trace(self, lam: Array) -> Array:
        return jnp.sum(self.sigma**2 * self.gains(lam))

    def _scaled(self, lam: Array) -> Array:
        return lam * (per_norm := 1 / self.matrix_norm) * per_norm


class Factored(eqx.Module):
    """min ‖matrix y − rhs‖² + λ‖y + offset‖², differentiable in all of these."""

    matrix: Inexact[Array, "rows k"]
    rhs: Inexact[Array, " rows"]
    offset: Inexact[Array, " k"]
    factors: Factors

    def solution(self, lam: Array) -> Array:
        return _solution(self, lam)

    def _normal_solve(self, lam: Array, rhs: Array) -> Array:
        """`normal_inverse`, with derivatives."""

        def product(y: Array) -> Array:
            return matmul(self.matrix.T.conj(), matmul(self.matrix, y)) + times(lam, y)

        def inverse(_: Callable, y: Array) -> Array:
            return self.factors.normal_inverse(lam, y)

        def transposed(_: Callable, y: Array) -> Array:
            return inverse(_, y.conj()).conj()

        return lax.custom_linear_solve(product, rhs, inverse, transposed)


class Tikhonov(Factored):
    """That problem with its SVD, which serves every λ."""

    factors: Spectrum

    @classmethod
    def factorise(
        cls, matrix: Array, rhs: Array, *, offset: Array | None = None, columns: Array | None = None
    ) -> Self:
        """If `columns` is given, the matrix is Hessenberg and zero beyond that many columns."""
        offset = jnp.zeros_like(matrix[0]) if offset is None else offset
        spectrum = _spectrum(*lax.stop_gradient((matrix, rhs, offset)), columns)
        return cls(matrix, rhs, offset, spectrum)

    def residual_norm(self, lam: Array) -> Array:
        return norm(matmul(self.matrix, self.solution(lam)) - self.rhs)

    def least_singular_value(self) -> Array:
        """The least that is not zero."""
        return _least_singular_value(self)

    def trace(self, lam: Array) -> Array:
        """The trace of the influence matrix, which maps rhs to its fit."""
        return _trace(self, lam)


@jax.jit
def _spectrum(matrix: Array, rhs: Array, offset: Array, columns: Array | None) -> Spectrum:
    (matrix, matrix_norm), data_norm = normalise(matrix), norm(rhs)
    # LAPACK may not return from an infinite entry. The norms stay infinite, and end the solve.
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    matrix_norm, data_norm = (jnp.where(n == 0, 1, n) for n in (matrix_norm, data_norm))
    U, sigma, Vh = _svd(matrix, columns)
    rhs = rhs / like(data_norm, rhs)
    data = matmul(U.T.conj(), rhs)
    return Spectrum(
        sigma=jnp.where(sigma > 4 * eps(sigma), sigma, 0),
        V=Vh.T.conj(),
        data=data,
        offset=times(matrix_norm / data_norm, matmul(Vh, offset)),
        outside=jnp.linalg.norm(rhs - matmul(U, data)),
        matrix_norm=matrix_norm,
        data_norm=data_norm,
    )


def _svd(matrix: Array, columns: Array | None) -> tuple[Array, ...]:
    """The thin SVD, computed on the smallest of a few corners that holds the columns in use."""
    width = matrix.shape[1]
    if columns is None or width <= 25:
        return _thin_svd(matrix)

    def on_corner(size: int) -> tuple[Array, ...]:
        U, sigma, Vh = _thin_svd(matrix[: size + 1, :size])
        return jax.tree.map(lambda a: jnp.pad(a, (0, width - size)), (U, sigma, Vh))

    sizes = [size for size in _CORNERS if size < width] + [width]
    choice = sum((columns > size).astype(int) for size in sizes)
    return lax.switch(choice, [functools.partial(on_corner, size) for size in sizes])


def _thin_svd(matrix: Array) -> tuple[Array, ...]:
    default = functools.partial(lax.linalg.svd, full_matrices=False)
    if matrix.shape[1] > 128:
        return tuple(default(matrix))
    # LAPACK's default wakes the BLAS threads, which then spin on the cores that XLA needs.
    serial = functools.partial(default, algorithm=lax.linalg.SvdAlgorithm.QR)
    return tuple(lax.platform_dependent(matrix, cpu=serial, default=default))


@jax.custom_jvp
def _solution(problem: Factored, lam: Array) -> Array:
    return problem.factors.solution(lam)


@_solution.defjvp
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    y = _solution(*primals)

    def descent(problem: Factored, lam: Array) -> Array:
        residual = problem.rhs - matmul(problem.matrix, y)
        return matmul(problem.matrix.T.conj(), residual) - times(lam, y + problem.offset)

    problem, lam = primals
    return y, problem._normal_solve(lam, jax.jvp(descent, primals, tangents)[1])


@jax.custom_jvp
def _trace(problem: Tikhonov, lam: Array) -> Array:
    return problem.factors.trace(lam)


@_trace.defjvp
def _trace_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def trace(problem: Tikhonov, lam: Array) -> Array:
        pseudoinverse = jax.vmap(lambda row: problem._normal_solve(lam, row.conj()))
        return jnp.sum(problem.matrix * pseudoinverse(problem.matrix)).real

    return _trace(*primals), jax.jvp(trace, primals, tangents)[1]


@jax.custom_jvp
def _least_singular_value(problem: Tikhonov) -> Array:
    sigma = problem.factors.sigma
    return problem.factors.matrix_norm * jnp.min(jnp.where(sigma > 0, sigma, sigma[0]))


@_least_singular_value.defjvp
def _least_singular_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def value(problem: Tikhonov) -> Array:
        # Columns of padding get distinct large singular values, so that none is repeated.
        matrix = divide(problem.matrix, problem.factors.matrix_norm)
        unused = jnp.all(matrix == 0, axis=0)
        filler = like(jnp.diag(jnp.where(unused, 2 + jnp.arange(len(unused)), 0)), matrix)
        padded = jnp.concatenate([jnp.where(jnp.isfinite(matrix), matrix, 0), filler])
        rank = jnp.sum(problem.factors.sigma > 0)
        return problem.factors.matrix_norm * jnp.linalg.svdvals(padded)[unused.sum() + rank - 1]

    return _least_singular_value(*primals), jax.jvp(value, primals, tangents)[1]
