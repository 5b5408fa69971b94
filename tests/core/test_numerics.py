"""The norm takes another path for few entries, for many, and for a batch."""

import jax
import numpy as np
import pytest
from helpers import random

from jflex.core.numerics import norm


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("size", [3, 400, 5000])
def test_a_norm_holds_across_the_range_of_floats(size, dtype):
    real, imaginary = random((2, size))
    x = real + 1j * imaginary if dtype == "c8" else real
    rows = np.outer([0, 1e-30, 1e-15, 1, 1e15, 1e30], x).astype(dtype)
    right = np.linalg.norm(rows.astype(complex), axis=1)
    nested = jax.vmap(jax.vmap(norm))(rows.reshape(2, 3, size)).ravel()
    for found in [*map(norm, rows)], jax.vmap(norm)(rows), nested:
        np.testing.assert_allclose(found, right, rtol=1e-5)
