"""What `deblur` compiles, counted in a fresh process with the options that users get."""

import pytest
from helpers import run_python

SCRIPT = """
import jax, numpy as np, scipy.signal, skimage.data, jflex
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
for height, width, radius, dtype in (70, 80, 2, "u1"), (83, 75, 4, "f4"), (66, 81, 3, "u2"):
    psf = np.array(jflex.problems.disk_psf(radius))
    scene = skimage.data.camera()[60::3, 150::3][: height + len(psf) - 1, : width + len(psf) - 1]
    image, n = scipy.signal.convolve(scene, psf, "valid").round().astype(dtype), len(psf) // 2
    events.clear()
    x = np.asarray(jflex.deblur(image, psf).x)
    sharp = scene[n:-n, n:-n].astype(float)
    assert np.linalg.norm(x - sharp) < 0.6 * np.linalg.norm(image - sharp)
    print(*(sum(name in event for event in events) for name in ("backend_compile", "cache_hits")))
"""


def counts(**environment):
    """For each picture, how many programs were asked for, and how many came from the disk."""
    printed = run_python("-c", SCRIPT, XLA_FLAGS="", **environment)
    return [tuple(map(int, line.split())) for line in printed.splitlines()]


@pytest.mark.slow
def test_pictures_and_psfs_of_similar_size_share_their_two_programs():
    assert counts() == [(2, 0), (0, 0), (0, 0)]


@pytest.mark.slow
def test_the_disk_cache_keeps_all_of_it(tmp_path):
    first, second = (counts(JAX_COMPILATION_CACHE_DIR=str(tmp_path))[0] for _ in range(2))
    assert first == (2, 0) and second == (2, 2)
