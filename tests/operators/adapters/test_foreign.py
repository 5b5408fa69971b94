"""Other people's operators: complex or not, linear over the reals only, and short-lived."""

import dataclasses
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import gap, random, slow
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jflex
from jflex import Lp, as_operator, check_adjoint, solve

pytestmark = pytest.mark.usefixtures("standard_promotion")
C, D = random((9, 6), 0, complex), random((9, 6), 1, complex)
b = random(9, 2, complex)


def ridge_over_the_reals(fn, real_x, b=b, lam=0.3):
    units = np.eye(6) if real_x else np.vstack([np.eye(6), 1j * np.eye(6)])
    M = np.stack([fn(unit) for unit in units], axis=1)
    M = np.vstack([M.real, M.imag])
    return np.linalg.solve(M.T @ M + lam * np.eye(len(units)), M.T @ np.r_[b.real, b.imag]) @ units


def test_a_complex_operator_that_calls_itself_real():
    A = LinearOperator(C.shape, lambda x: C @ x, lambda y: C.conj().T @ y, dtype=float)
    assert gap(solve(A, b.real, lam=0).x, np.linalg.lstsq(C, b.real)[0]) < 1e-9


REAL_INPUT = {
    "host": lambda: LinearOperator(
        C.shape, lambda x: C @ x.real, lambda y: (C.conj().T @ y).real, dtype=complex
    ),
    "host adjoint": lambda: LinearOperator(  # as PyLops' `toreal` makes it
        C.shape, lambda x: C @ x, lambda y: (C.conj().T @ y).real, dtype=complex
    ),
    "function": lambda: as_operator(lambda x: C @ x.real, in_shape=6),
    "adjoint": lambda: as_operator(
        lambda x: C @ x, in_shape=6, adjoint=lambda y: (C.conj().T @ y).real
    ),
    "algebra": lambda: (
        2 * as_operator(lambda x: C @ x.real, in_shape=6) @ as_operator(np.eye(6) / 2)
    ),
}


@pytest.mark.parametrize(
    "kind", ["host", slow("host adjoint"), slow("function"), slow("adjoint"), slow("algebra")]
)
def test_a_real_x_from_complex_data(kind):
    A = REAL_INPUT[kind]()
    x = solve(A, b, prior=Lp(2), lam=0.3).x
    assert x.dtype == float and gap(x, ridge_over_the_reals(lambda x: C @ x, True)) < 1e-9
    assert check_adjoint(A) < 1e-14


def mixed(x, D=D):
    return C @ x + D @ x.conj()


@pytest.mark.slow
@pytest.mark.parametrize("method", [jflex.FLSQR(), jflex.MMGKS(), jflex.FISTA()])
def test_a_conjugate_in_a_function_that_is_traced(method):
    def run(D):
        A = as_operator(lambda x: mixed(x, D), in_shape=6)
        return solve(A, b, prior=Lp(2, smoothing=0), method=method, lam=0.3, max_steps=900).x

    assert gap(jax.jit(run)(D), ridge_over_the_reals(mixed, False)) < 1e-5


@pytest.mark.slow
def test_conjugates_and_real_parts_on_the_host():
    A = LinearOperator(C.shape, mixed, lambda y: C.conj().T @ y + D.T @ y.conj(), dtype=complex)
    assert gap(solve(A, b, prior=Lp(2), lam=0.3).x, ridge_over_the_reals(mixed, False)) < 1e-9
    A = LinearOperator(C.shape, lambda x: (C @ x).real, lambda y: C.conj().T @ y, dtype=float)
    expected = ridge_over_the_reals(A.matvec, False, b.real)
    assert gap(solve(A, b.real, prior=Lp(2), lam=0.3).x, expected) < 1e-9


@pytest.mark.slow
def test_a_real_fft_under_jit_vmap_and_grad_in_float32():
    pylops = pytest.importorskip("pylops")
    signals = random((2, 16), dtype="f4")
    for A in (
        as_operator(jnp.fft.rfft, in_shape=16),
        as_operator(pylops.signalprocessing.FFT(16, real=True)),
    ):

        def loss(x, A=A):
            return jnp.sum(solve(A, A(x), prior=Lp(2), lam=0, max_steps=16).x ** 2) / 2

        assert (
            gap(jax.jit(jax.vmap(jax.value_and_grad(loss)))(signals)[0], (signals**2).sum(1) / 2)
            < 1e-5
        )
        assert np.isfinite(jax.grad(loss)(signals[0])).all()


def test_fgmres_needs_no_adjoint():
    A = LinearOperator((8, 8), lambda v: 2 * v, dtype=float)
    assert gap(solve(A, np.full(8, 2.0), method=jflex.FGMRES(), lam=0).x, np.ones(8)) < 1e-12


def test_a_new_host_operator_is_not_traced_and_an_old_one_is_freed():
    traces, references = [], []

    class Counted(jflex.StoppingRule):
        def should_stop(self, context):
            traces.append(1)
            return context.step > 9

    for scale in (1, 2, 3):
        M = scale * np.eye(6)
        x = solve(as_operator(aslinearoperator(M)).H, np.ones(6), lam=0, stop=Counted()).x
        assert gap(x, np.ones(6) / scale) < 1e-12
        references.append(weakref.ref(M))
    gc.collect()
    assert len(traces) == 1 and references[0]() is None


def test_one_made_inside_jit_lives_as_long_as_the_compiled_function():
    run = jax.jit(lambda b: solve(aslinearoperator(2 * np.eye(6)), b, lam=0, max_steps=2).x)
    run(np.ones(6))
    gc.collect()
    assert gap(run(np.arange(6.0)), np.arange(6) / 2) < 1e-12


def test_a_host_operator_pickled_by_the_first_release():
    A = as_operator(aslinearoperator(C))
    for added in ("behaviour", "ticket"):
        del vars(A)[added]
    assert gap(pickle.loads(pickle.dumps(A))(np.ones(6)), C.sum(1)) < 1e-14


@pytest.mark.slow
def test_a_callable_that_cannot_be_hashed_and_then_changes():
    @dataclasses.dataclass
    class Gain:
        factor: float

        def __call__(self, x):
            return self.factor * x

    gain = Gain(2.0)
    for gain.factor in (2.0, 4.0):
        assert gap(solve(gain, np.ones(4), lam=0, max_steps=2).x, np.ones(4) / gain.factor) < 1e-12


@pytest.mark.slow
def test_a_double_precision_jacobian_on_single_precision_data():
    lineax, M = pytest.importorskip("lineax"), jnp.asarray(C.real)
    J = lineax.JacobianLinearOperator(lambda x, _: M @ jnp.sin(x), jnp.zeros(6))
    x = solve(J, b.real.astype("f4"), lam=0).x
    assert x.dtype == "f4" and gap(x, np.linalg.lstsq(C.real, b.real)[0]) < 1e-4


def test_a_sparse_matrix_remembers_no_precision():
    matrix, x = scipy.sparse.random(8, 8, 0.5, "csr", random_state=0), random(8)
    A = as_operator(matrix)
    with jax.enable_x64(False):
        assert A(x).dtype == as_operator(matrix)(x).dtype == "f4"
    assert max(gap(A(x), matrix @ x), gap(as_operator(matrix)(x), matrix @ x)) < 1e-14
