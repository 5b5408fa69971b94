"""The script that makes the shipped weights."""

import shutil

import numpy as np
import pytest
import skimage.data
from helpers import ROOT, updates_to_resume
from PIL import Image

import jflex

SETUP = "import train_experts as script; script.SAVE_EVERY = 10"


@pytest.mark.slow
def test_it_learns_from_any_folder_and_resumes_to_the_same_weights(tmp_path):
    Image.fromarray(skimage.data.astronaut()[:128, 128:256]).save(tmp_path / "colour.jpg")
    Image.fromarray(skimage.data.coins()[:99].astype("u2") * 200).save(tmp_path / "deep.png")
    shutil.copy(ROOT / "README.md", tmp_path)
    sizes = "--updates 40 --filters 8 --size 3 --patch 16 --batch 2"
    assert updates_to_resume(SETUP, sizes, 25, tmp_path) == 44 - 20

    whole, resumed = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("whole", "resumed"))
    assert all(np.array_equal(whole[key], resumed[key]) for key in whole)
    assert np.ptp(whole["strengths"]) > 0.01
    assert jflex.FieldOfExperts(**whole).filters.shape == (8, 3, 3)
