"""What the command costs: with an empty cache and a full one, and on a longer time series."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import table
from photograph import PSF, defocused


def run(folder: Path, frames: int, shape: tuple[int, int]) -> tuple[str, int, str, str]:
    frame = (50000 * defocused(*shape, 1)[0].clip(0)).astype("u2")
    series = (frame for _ in range(frames))
    layout = {"shape": (frames, *shape), "dtype": "u2", "metadata": {"axes": "TYX"}}
    tifffile.imwrite(folder / "in.tif", series, imagej=True, **layout)
    command = sys.executable, "-m", "jflex", "deblur", "in.tif", "--psf", "psf.npy", "--overwrite"
    kept, start = len(list(folder.glob("cache/jflex/*-cache"))), time.perf_counter()
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    child = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    compiled, seconds = (
        len(list(folder.glob("cache/jflex/*-cache"))) - kept,
        time.perf_counter() - start,
    )
    peak = usage.ru_maxrss * 1024 / 1e9  # Linux counts in KiB
    return f"{frames} of {shape[1]} × {shape[0]}", compiled, f"{seconds:.1f} s", f"{peak:.2f} GB"


def cost() -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "psf.npy", PSF)
        runs = (1, (480, 500)), (1, (460, 490)), (100, (480, 500))
        rows = (run(folder, *one) for one in runs)
        return table(("frames", "programs compiled", "time", "memory"), rows)
