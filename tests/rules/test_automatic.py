"""`lam=None`, on problems that are not in the benchmark's set."""

import jax
import numpy as np
import pytest
import skimage.data
from helpers import gap, random, slow

import jflex
from jflex import problems


def make(kind):
    haar = jflex.Lp(1, transform=jflex.Wavelet())
    moon = skimage.data.moon()[:210:3, :285:3] / 255
    if kind == "blur":
        return jflex.Blur(problems.motion_psf(7, angle=1), moon.shape, boundary="zero"), moon, haar
    if kind == "blur function":
        A = jflex.Blur(problems.disk_psf(2.5), moon.shape)
        return jflex.as_operator(lambda x: A(x), in_shape=moon.shape), moon, haar
    if kind == "denoise":
        return jflex.Blur([[1.0]], (48, 48)), problems.shepp_logan(48), haar
    if kind == "CT":
        return problems.tomography(48, views=30).A, problems.shepp_logan(48), haar
    return jflex.as_operator(random((150, 400))), random(400) * (np.arange(400) % 33 == 0), None


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("blur", jflex.FLSQR()),
        slow("blur", jflex.FLSMR(hybrid="I")),
        slow("blur", jflex.MMGKS()),
        slow("blur function", jflex.FLSQR()),
        slow("denoise", jflex.FLSQR()),
        slow("CT", jflex.FLSQR()),
        slow("CT", jflex.MMGKS()),
        slow("matrix", jflex.FLSQR()),
        slow("matrix", jflex.MMGKS()),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_close_to_knowing_the_noise(kind, method):
    A, x, prior = make(kind)
    prior = jflex.TV() if isinstance(method, jflex.MMGKS) and x.ndim == 2 else prior

    @jax.jit
    def run(b, lam):
        return jflex.solve(A, b, prior=prior, method=method, lam=lam).x

    ratios = []
    for level in (0.002, 0.02, 0.08):
        b, noise_norm = problems.add_noise(A(x), level, seed=5)
        ratios.append(gap(run(b, None), x) / gap(run(b, jflex.Discrepancy(noise_norm)), x))
    assert np.median(ratios) < 1.25 and max(ratios) < 2, ratios
    np.testing.assert_array_equal(run(b, None), run(b, None))


def test_data_that_say_nothing_of_the_noise_are_taken_as_they_are():
    b = random(50)
    assert gap(jflex.solve(np.eye(50), b).x, b) < 1e-6
    assert not jflex.solve(np.eye(50), 0 * b).x.any()
