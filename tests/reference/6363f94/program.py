"""A user's program, written against release 6363f94, and the files that it stored.

`python program.py` checks the installed jflex against them. They were written by `--write`.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jflex
from jflex import problems

jax.config.update("jax_enable_x64", True)
HERE = Path(__file__).parent


def choices(weight):
    angles = weight * np.linspace(0, 6, 12)
    psfs = [
        [problems.gaussian_psf(weight * w, size=5) for w in row] for row in ([1, 1.2], [0.8, 1])
    ]
    return {
        "cone": jflex.ConeBeam(
            (8, 8, 8), angles, source_distance=30, detector_distance=15, heights=angles / 6
        ),
        "varying": jflex.VaryingBlur(np.array(psfs), (16, 16)),
        "blur": jflex.Blur(problems.disk_psf(2), (16, 16), boundary="periodic"),
        "admm": jflex.ADMM(),
        "flexible": jflex.FLSMR(hybrid="I"),
        "sparse": jflex.Lp(weight, transform=jflex.Wavelet("db2", levels=2)),
    }


def solutions(c):
    x, rng = np.asarray(problems.shepp_logan(16)), np.random.default_rng(0)
    fully = {"prior": jflex.TV(), "lam": 0.01, "stop": jflex.SmallChange(1e-9), "max_steps": 5000}
    b = c["blur"](x) + 0.01 * rng.standard_normal(x.shape)
    yield jflex.solve(c["cone"], c["cone"](rng.random((8, 8, 8))), bounds=(0, None), **fully)
    yield jflex.solve(c["varying"], c["varying"](np.pad(x, 2)), **fully)
    yield jflex.solve(c["blur"], b, method=c["admm"], **fully)
    few = {"lam": 1e-3, "stop": None, "max_steps": 8}
    yield jflex.solve(c["blur"], b, prior=c["sparse"], method=c["flexible"], keep_basis=True, **few)
    yield jflex.solve(c["blur"], b, **few)  # with a number for λ, this means the paper's FLSQR-R
    yield jflex.solve(
        c["blur"], b, prior=jflex.Reweighted(lambda context: 1 + context.coefficients**2), **few
    )


if "--write" in sys.argv:
    kept = choices(1.0), list(solutions(choices(1.0)))
    (HERE / "kept.pkl").write_bytes(pickle.dumps(jax.device_get(kept)))
    eqx.tree_serialise_leaves(HERE / "kept.eqx", (kept[0], kept[1][3]))

pickled, expected = pickle.loads((HERE / "kept.pkl").read_bytes())
fresh = list(solutions(pickled))
restored, stored = eqx.tree_deserialise_leaves(HERE / "kept.eqx", (choices(0.5), fresh[3]))
assert np.array_equal(stored.basis.M, expected[3].basis.M) and all(old.message for old in expected)
gap = np.max(
    [
        np.linalg.norm(new.x - old.x) / np.linalg.norm(old.x)
        for source in (fresh, solutions(restored))
        for new, old in zip(source, expected, strict=True)
    ]
)

# The defaults of `deblur` may improve, so these need only be good pictures.
example = problems.photograph(64)
truth = example.A.crop(example.x_true)
with tempfile.TemporaryDirectory() as folder:
    np.save(f"{folder}/b.npy", example.b)
    np.savetxt(f"{folder}/psf.csv", example.A.psf, delimiter=",")
    flags = (
        "deblur b.npy --psf psf.csv --lam 0.001 --float --no-srgb --axes YX --overwrite -o x.npy"
    )
    subprocess.run(
        [sys.executable, "-m", "jflex", *flags.split()], cwd=folder, check=True, capture_output=True
    )
    assert np.linalg.norm(np.load(f"{folder}/x.npy") - truth) < 0.7 * np.linalg.norm(
        example.b - truth
    )
assert jflex.estimate_psf(np.asarray(problems.photograph().b), size=15).shape[0] > 5
assert (
    abs(
        jflex.psf_from_bead(
            100 + 1e4 * problems.gaussian_psf(2, size=31), spacing=1, to_spacing=2
        ).sum()
        - 1
    )
    < 1e-4
)

print(f"largest difference from the release: {gap:.1e}")
sys.exit(not gap < 1e-3)
