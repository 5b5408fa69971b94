"""A user's program, written against release 6e7dc97, and the files that it stored.

`python program.py` checks the installed jflex against them. They were written by `--write`.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jflex
from jflex import problems

jax.config.update("jax_enable_x64", True)
HERE = Path(__file__).parent


def choices(weight):
    wavelet = jflex.Wavelet("db2", levels=2)
    return {
        "blur": jflex.Blur(problems.gaussian_psf(weight, size=5), (16, 16)),
        "scan": jflex.ParallelBeam((16, 16), weight * np.linspace(0, 3, 12)),
        "lp": jflex.Lp(1, transform=wavelet, scale=weight + wavelet.bands((16, 16))),
        "tv": jflex.TV(weight),
        "flsqr": jflex.FLSQR(hybrid="I"),
        "mmgks": jflex.MMGKS(memory=3),
        "rule": jflex.Discrepancy(noise_level=0.02 * weight),
        "stop": jflex.SmallChange(1e-9 * weight),
    }


def solutions(c):
    x = problems.shepp_logan(16)
    for A in c["blur"], c["scan"]:
        b = A(x) + 0.01 * A(x).mean() * np.random.default_rng(0).standard_normal(A.out_shape)
        yield jflex.solve(
            A, b, prior=c["lp"], method=c["flsqr"], lam=c["rule"], stop=None, max_steps=15
        )
        yield jflex.solve(
            A, b, prior=c["tv"], method=c["mmgks"], lam=0.01, stop=c["stop"], max_steps=5000
        )


if "--write" in sys.argv:
    kept = choices(1.0), list(solutions(choices(1.0)))
    (HERE / "kept.pkl").write_bytes(pickle.dumps(jax.device_get(kept)))
    eqx.tree_serialise_leaves(HERE / "kept.eqx", kept[0])

pickled, expected = pickle.loads((HERE / "kept.pkl").read_bytes())
restored = eqx.tree_deserialise_leaves(HERE / "kept.eqx", choices(0.5))
assert all(old.message and repr(old) and len(old.history.lam) for old in expected)
gap = np.max(
    [
        np.linalg.norm(new.x - old.x) / np.linalg.norm(old.x)
        for source in (choices(1.0), pickled, restored)
        for new, old in zip(solutions(source), expected, strict=True)
    ]
)
print(f"largest difference from the release: {gap:.1e}")
sys.exit(not gap < 1e-3)
