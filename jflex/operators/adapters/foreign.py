"""What another library's operator really does, learned from its products.

Its `dtype` is no guide: PyLops reports a real one for a complex diagonal, and a complex one for
an FFT that takes only real input.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jflex.operators.linearity import Linearity, linearity_from


class Behaviour(NamedTuple):
    """How an object with `matvec` and `rmatvec` must be called."""

    linearity: Linearity
    real_output: bool  # for all the input that it is given
    has_adjoint: bool

    @property
    def real(self) -> bool:
        """Whether it is a real matrix, to be given real vectors alone."""
        return self.linearity == "complex" and self.real_output

    def apply(self, product: Callable, x: np.ndarray, adjoint: bool) -> np.ndarray:
        """Its product with A or Aᴴ, with each side kept real if it must be."""
        real_in, real_out = self.real or self.linearity == "real input", self.real_output
        real_in, real_out = (real_out, real_in) if adjoint else (real_in, real_out)
        # A copy, since some libraries write to their argument.
        y = np.ravel(product(np.array(x.real if real_in else x)))
        return y.real if real_out else y


def product_of(source: Any, adjoint: bool) -> Callable:
    """The object's product with A or with Aᴴ."""
    if hasattr(source, "FP") and hasattr(source, "BP"):  # ASTRA's matvec fails on recent SciPy
        return source.BP if adjoint else source.FP
    return source.rmatvec if adjoint else source.matvec


def observe(source: Any) -> Behaviour:
    """Try the object on a real vector and on an imaginary one, and its adjoint on a complex one."""
    forward, x = product_of(source, False), _probe(source.shape[1], 0).real

    def on_real_input() -> Behaviour:
        real_output = not np.imag(forward(x.copy())).any()
        return Behaviour("complex" if real_output else "real input", real_output, True)

    of_imaginary = _attempt(forward, 1j * x)
    if of_imaginary is None or not of_imaginary.any():
        behaviour = on_real_input()
    else:
        of_real = np.ravel(forward(x + 0j))
        linearity = linearity_from(of_real, of_imaginary)
        stays_real = linearity == "complex" or not of_imaginary.imag.any()
        real_output = stays_real and not of_real.imag.any()
        behaviour = Behaviour(linearity, real_output, True)
    try:
        back = behaviour.apply(product_of(source, True), _probe(source.shape[0], 1), True)
    except (AttributeError, NotImplementedError):
        return behaviour._replace(has_adjoint=False)
    # An adjoint that gives only real vectors says that x is real, whatever `matvec` would accept.
    only_real = back.any() and not back.imag.any()
    return on_real_input() if only_real and not behaviour.real else behaviour


def adjoint_error(source: Any, behaviour: Behaviour) -> float:
    """The dot test of `probing.dot_test`, in NumPy so that it compiles nothing."""
    x = _probe(source.shape[1], 0)
    Ax = behaviour.apply(product_of(source, False), x, False)

    def error(y: np.ndarray) -> float:
        gap = np.vdot(Ax, y) - np.vdot(x, behaviour.apply(product_of(source, True), y, True))
        return float(abs(gap.real) / (np.linalg.norm(Ax) * np.linalg.norm(y)))

    return max(error(_probe(len(Ax), 1)), error(Ax)) if Ax.any() else 0.0


def _probe(size: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(2 * size).view(complex)


def _attempt(product: Callable, x: np.ndarray) -> np.ndarray | None:
    """product(x), or None if it is not written for a complex x."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            return np.ravel(product(x))
        except Exception:  # each library refuses in its own way
            return None
