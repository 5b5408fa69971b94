"""The script that makes the shipped weights."""

import shutil

import numpy as np
import pytest
import skimage.data
from helpers import ROOT, run_python
from PIL import Image

import jflex

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import train_experts as script

script.SAVE_EVERY, update, done = 10, script.update, []

def interrupted(*arguments):
    if len(done) == 25:
        raise KeyboardInterrupt
    done.append(None)
    return update(*arguments)

def run(out):
    sizes = "--updates 40 --filters 8 --size 3 --patch 16 --batch 2".split()
    script.main([sys.argv[2], "--out", out, *sizes])

run("whole.npz")
script.update = interrupted
try:
    run("resumed.npz")
except KeyboardInterrupt:
    done.clear()
    run("resumed.npz")
print(len(done))
"""


@pytest.mark.slow
def test_it_learns_from_any_folder_and_resumes_to_the_same_weights(tmp_path):
    Image.fromarray(skimage.data.astronaut()[:128, 128:256]).save(tmp_path / "colour.jpg")
    Image.fromarray(skimage.data.coins()[:99].astype("u2") * 200).save(tmp_path / "deep.png")
    shutil.copy(ROOT / "README.md", tmp_path)
    updates = run_python("-c", SCRIPT, ROOT / "training", tmp_path, cwd=tmp_path)
    assert int(updates) == 44 - 20

    whole, resumed = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("whole", "resumed"))
    assert all(np.array_equal(whole[key], resumed[key]) for key in whole)
    assert np.ptp(whole["strengths"]) > 0.01
    assert jflex.FieldOfExperts(**whole).filters.shape == (8, 3, 3)
