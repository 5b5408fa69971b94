"""Convolutions that are turned into XLA's fast layout."""

import re

import jax
import numpy as np
from helpers import random
from jax import lax

from jflex.core.convolutions import with_fast_convolutions


def test_a_loop_and_its_derivative_keep_their_values_and_have_one_layout():
    def loss(kernel, x):
        def layer(x, _):
            return jax.numpy.tanh(lax.conv(x, kernel, (1, 1), "SAME")), None  # channels first

        return lax.scan(layer, x, length=2)[0].var()

    arguments, slope = (random((3, 3, 3, 2)), random((2, 3, 5, 6))), jax.grad(loss, (0, 1))
    turned = jax.jit(with_fast_convolutions(slope))
    for found, right in zip(turned(*arguments), jax.jit(slope)(*arguments), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-14)
    layouts = re.findall(r"dim_numbers = (\S.*?), window", turned.lower(*arguments).as_text())
    assert set(layouts) == {"[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"}
