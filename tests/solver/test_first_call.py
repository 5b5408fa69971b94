"""What a first solve compiles, counted in a fresh process."""

import pytest
from helpers import run_python

SCRIPT = """
import jax, numpy as np, jflex
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
A = np.random.default_rng(0).standard_normal((60, 80)).astype("f4")
jflex.solve(A, A[:, 3])
print(sum("backend_compile" in event for event in events))
"""


@pytest.mark.slow
def test_a_matrix_with_nothing_given_needs_one_program():
    assert int(run_python("-c", SCRIPT)) == 1
