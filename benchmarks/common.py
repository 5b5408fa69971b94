"""The three standard problems, Richardson-Lucy, a stopwatch, and what a table needs."""

import itertools
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import cpuinfo
import jax
import numpy as np
from skimage.restoration import richardson_lucy

import jflex
from jflex import problems


class Standard(NamedTuple):
    name: str
    example: problems.Example
    levels: int  # of Haar wavelets, or 0 for none

    @property
    def prior(self) -> jflex.Lp:
        return jflex.Lp(1, transform=jflex.Wavelet(levels=self.levels) if self.levels else None)


def standard_problems() -> list[Standard]:
    return [
        Standard("spacecraft", problems.atmospheric_blur(), 0),
        Standard("camera", problems.defocus(), 3),
        Standard("CT", problems.tomography(), 4),
    ]


def error_of(x: Any, x_true: Any) -> float:
    x, x_true = np.ravel(x), np.ravel(x_true)
    return float(np.linalg.norm(x - x_true) / np.linalg.norm(x_true))


def lucy(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Richardson-Lucy, for 30 steps a channel, on the image padded by its reflection."""
    n = len(psf)
    padded = (np.pad(c.clip(0), n, "symmetric") for c in np.moveaxis(np.atleast_3d(image), -1, 0))
    channels = [richardson_lucy(c, psf, 30, clip=False)[n:-n, n:-n] for c in padded]
    return np.dstack(channels).reshape(image.shape)


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def race(*runs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The median seconds of warm runs. They take turns, so that all meet the same machine."""
    times = []
    for _ in range(rounds + 1):
        for run in runs:
            time.sleep(0.05)  # lets the last runner's threads go to sleep
            times.append(seconds(run))
    return np.median(np.reshape(times, (-1, len(runs)))[1:], axis=0).tolist()


def clock(time: float) -> str:
    return f"{1e3 * time:.3g} ms" if time < 1 else f"{time:.3g} s"


def table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """In Markdown. It is also printed, a row at a time."""
    lines = []
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        lines.append(f"| {' | '.join(map(str, row))} |".replace(" --- ", "---"))
        print(lines[-1], flush=True)
    return "\n".join(lines)


def hardware() -> str:
    processor = f"{os.cpu_count()} cores of {cpuinfo.get_cpu_info()['brand_raw']}"
    device = processor if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    return f"{device}, JAX {jax.__version__}"
