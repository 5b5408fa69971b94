"""Batches of sparse problems, and the two solvers that race on them."""

import warnings
from typing import Any

import cases
import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV

import jflex

warnings.simplefilter("ignore", ConvergenceWarning)


def lasso_cv(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return LassoCV(fit_intercept=False).fit(A, b).coef_


def default(A: Any, b: Any) -> jax.Array:
    return jflex.solve(A, b).x


def right_hand_sides(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A problem's matrix, and data for 64 shuffles of its x, each with its own noise."""
    (A, b, x), rng = cases.sparse(name), np.random.default_rng(1)
    clean = np.stack([A @ rng.permutation(x) for _ in range(64)])
    return A, (clean + np.std(b - A @ x) * rng.standard_normal(clean.shape)).astype("f4")
