"""Deblur one large photograph in a fresh process, so that compilation and memory count.

    python benchmarks/photograph.py default|blind|lucy HEIGHT WIDTH CHANNELS CALLS

It prints the peak memory in GB, the PSNR, and the seconds of each call.
"""

import resource
import sys
import time

import numpy as np
from common import lucy
from scipy.signal import oaconvolve
from skimage import data

import jflex

PSF = jflex.problems.disk_psf(4).astype("f4")


WAYS = {
    "default": lambda image: np.asarray(jflex.deblur(image, PSF).x),
    "blind": lambda image: np.asarray(jflex.deblur(image).x),
    "lucy": lambda image: lucy(image, PSF),
}


def defocused(height: int, width: int, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """A frame of scikit-image's `astronaut`, mirrored to fill it, with 1% noise; and the truth."""
    n, scene = len(PSF) // 2, data.astronaut()[..., :channels].astype("f4") / 255
    scene = np.pad(scene, [(0, height), (0, width), (0, 0)], "symmetric")
    scene = scene[: height + 2 * n, : width + 2 * n].copy()
    image = np.dstack([oaconvolve(c, PSF, "valid") for c in np.moveaxis(scene, -1, 0)])
    image += 0.01 * image.mean() * np.random.default_rng(0).standard_normal(image.shape, "f4")
    return image.squeeze(), scene[n:-n, n:-n].squeeze()


if __name__ == "__main__":
    way, (height, width, channels, calls) = WAYS[sys.argv[1]], map(int, sys.argv[2:])
    image, truth = defocused(height, width, channels)
    times = []
    for _ in range(calls):
        start, x = time.perf_counter(), way(image)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB
    print(peak, -10 * np.log10(np.mean((x - truth) ** 2)), *times)
