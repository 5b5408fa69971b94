import os
from importlib.metadata import version

# Compiling is most of the suite's time. These older code generators take a third as long, and
# splitting a program over threads only costs when each core already runs a test.
if version("jaxlib").startswith("0.10."):
    FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read those
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def standard_promotion():
    """For other libraries, which are not written for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def optimise_only_large_problems(request):
    """Unoptimised code compiles three times as fast, and runs ten times as slowly."""
    small = request.node.get_closest_marker("full_size") is None
    jax.config.update("jax_disable_most_optimizations", small)
