"""The script that makes the shipped network."""

import numpy as np
import pytest
import skimage.data
from helpers import ROOT, run_python, updates_to_resume
from PIL import Image

SETUP = """
import functools
import numpy as np
import train_denoiser as script

script.Scenes = functools.partial(script.Scenes, drawings=6)
scenes = script.Scenes(script.read_pictures(script.Path("."), False), 0)
rng = np.random.default_rng(0)
for draw, _, _ in script.TURNS:  # what A does not explain is small beside the data
    x, A, b, _, lam = draw(rng, scenes)
    assert A.in_shape == x.shape and 0 < lam < 0.5 * np.mean(abs(b) ** 2), draw

script.SAVE_EVERY, script.PATCHES = 2, {"grey": 2}
script.TURNS = [(script.exercises.blurred, 2, 1)]
"""


@pytest.mark.slow
def test_it_resumes_to_the_same_weights(tmp_path):
    Image.fromarray(skimage.data.astronaut()[:256, 128:384]).save(tmp_path / "colour.png")
    assert updates_to_resume(SETUP, "--denoising 3 --solving 4", 5, tmp_path) == 7 - 4

    whole, resumed = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("whole", "resumed"))
    shipped = np.load(ROOT / "jflex/priors/denoising/network.npz")
    for name, weights in shipped.items():
        assert np.array_equal(whole[name], resumed[name]) and whole[name].shape == weights.shape


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 2])
def test_workers_keep_the_order_of_their_draws(count):
    code = f"import workers\nwith workers.drawing(hex, {count}) as drawn: print(*drawn(range(9)))"
    assert run_python("-c", code, cwd=ROOT / "training").split() == [*map(hex, range(9))]
