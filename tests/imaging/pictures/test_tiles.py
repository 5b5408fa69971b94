"""`deblur` in tiles, against the same picture taken whole."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skimage.data
from helpers import gap, random

import jflex
from jflex import TV, deblur
from jflex.imaging.pictures.tiled import _each as each_tile
from jflex.imaging.pictures.tiling import Tiling, cut

PSF = jflex.problems.disk_psf(2).astype("f4")
SCENE = skimage.data.astronaut()[:308:2, 60:428:2] / 255
SHARP = SCENE[2:-2, 2:-2]
COLOUR = scipy.signal.convolve(SCENE, PSF[..., None], "valid") + 0.005 * random(SHARP.shape)
COLOUR = COLOUR.astype("f4")
GREY = COLOUR[..., 0]


@pytest.mark.parametrize("seed", range(4))
def test_tiles_blend_to_the_array_they_were_cut_from(seed):
    rng = np.random.default_rng(seed)
    whole, overlap = random((2, *rng.integers(9, 60, 2)), seed), int(rng.integers(2, 7))
    tiling = Tiling.of(whole.shape, {1: 14, 2: 19}, {1: overlap, 2: overlap})
    tiles = jax.vmap(lambda corner: cut(whole, corner, tiling.shape))(tiling.corners)
    assert tiling.shape[1] <= 14 and tiling.shape[2] <= 19
    assert gap(tiling.blend(tiles), whole) < 1e-14


def test_the_search_over_tiles_can_be_traced():
    found = jax.eval_shape(lambda image: deblur(image, PSF, prior=TV(), tile=80), GREY)
    assert found.x.shape == GREY.shape and found.lam.shape == ()


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize(("image", "prior"), [(COLOUR, None), (GREY, TV())], ids=["default", "TV"])
def test_one_lam_no_seam_and_a_progress_bar(image, prior, capsys):
    truth = SHARP if image.ndim == 3 else SHARP[..., 0]
    tiled = deblur(image, PSF, prior=prior, tile=80, progress=True)
    assert "11/11" in capsys.readouterr().err  # nine tiles, and two to choose λ
    assert tiled.status == jflex.Status.CONVERGED
    assert gap(tiled.x, truth) < 1.08 * gap(deblur(image, PSF, prior=prior).x, truth)

    options = {"prior": prior, "lam": tiled.lam, "max_steps": 21}  # the same steps for both
    tiled, whole = (deblur(image, PSF, tile=tile, **options) for tile in (80, False))
    assert float(tiled.residual_norm) == pytest.approx(float(whole.residual_norm), rel=0.1)
    excess = np.abs(np.asarray(tiled.x) - truth) - np.abs(np.asarray(whole.x) - truth)
    for axis in (0, 1):  # no row or column is worse by a grey level in 255
        lines = excess.swapaxes(0, axis)[3:-3]
        assert lines.reshape(len(lines), -1).mean(axis=1).max() < 1 / 255


@pytest.mark.slow
@pytest.mark.full_size
def test_blank_and_missing_tiles_and_bounds():
    image, upper = GREY.copy(), np.linspace(0.5, 2, GREY.shape[1])
    image[:85, :85], image[-85:, -85:] = np.nan, 0.25
    x = np.asarray(deblur(image, PSF, prior=TV(), tile=80, bounds=(0, upper)).x)
    assert np.isfinite(x).all() and x.min() >= 0 and (x <= upper + 1e-6).all()
    np.testing.assert_allclose(x[-60:, -60:], 0.25, atol=2e-3)


@pytest.mark.slow
@pytest.mark.full_size
def test_under_jit_vmap_and_grad_in_float32():
    images, truth = (np.moveaxis(a[:60, :100, :2], -1, 0).astype("f4") for a in (COLOUR, SHARP))

    @jax.jit
    @jax.value_and_grad
    def loss(lam):
        options = {"prior": TV(), "lam": lam, "tile": 64, "max_steps": 5, "noise": None}
        return jnp.sum((jax.vmap(lambda b: deblur(b, PSF, **options).x)(images) - truth) ** 2)

    down, here, up = (loss(np.float32(0.01 + h)) for h in (-1e-4, 0, 1e-4))
    assert here[1].dtype == "f4"
    assert float(here[1]) == pytest.approx(float(up[0] - down[0]) / 2e-4, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 20}, "Pass at least tile=52"),
        ({"tile": 80, "boundary": "periodic"}, "cannot be used with a known boundary"),
        ({"tile": 80, "lam": jflex.Discrepancy(1.0)}, "a rule for lam other than HeldOut"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        deblur(GREY, PSF, **options)


def test_counts_with_a_map_of_background_a_saturated_tile_and_no_console(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    background = np.linspace(10, 200, 88)
    photons = np.where(np.arange(88) < 50, 5000, 500) + background + np.zeros((20, 1))
    image = np.minimum(4 * np.random.default_rng(0).poisson(photons), 4095)
    noise, psf = jflex.Poisson(gain=4, background=background), np.ones((3, 3))
    options = {"prior": TV(), "lam": 0.3, "noise": noise, "max_steps": 20, "progress": True}
    x = np.asarray(deblur(image, psf, tile=44, bounds=(0, 950.1), **options).x)
    assert x[:, :10].min() > 900 and x.max() == 950.1
    np.testing.assert_allclose(x[:, 65:].mean(axis=0), 500, rtol=0.04)


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("seed", range(3))
def test_lam_comes_from_the_one_object_on_a_plain_field(seed):
    rng, scene = np.random.default_rng(seed), np.full((204, 204), 0.05)
    place = tuple(slice(i, i + 36) for i in rng.integers(4, 160, 2))
    scene[place] = SCENE[20:56, 60:96, seed]
    image = scipy.signal.convolve(scene, PSF, "valid") + 0.005 * random((200, 200), seed)
    weights = rng.random(image.shape) < (1, 0.6, 0.3)[seed]
    tiled, whole = (deblur(image, PSF, prior=TV(), weights=weights, tile=t).x for t in (52, False))
    assert gap(tiled, scene[2:-2, 2:-2]) < 1.15 * gap(whole, scene[2:-2, 2:-2])


def drawn(seed):
    """A scene, its data and some options, each of a kind that is drawn at random."""
    rng = np.random.default_rng(seed)
    scene = np.rot90(SCENE[:124, 30:154, seed % 3], seed).copy()
    if rng.random() < 0.5:  # a plain field, for more than a tile
        scene[: rng.integers(60, 90)] = rng.choice([0, 0.5, 1])
    scene *= 10 ** rng.uniform(2, 4)
    mean, kind = scipy.signal.convolve(scene, PSF, "valid").clip(0), seed % 3
    image = mean + 0.01 * mean.max() * random(mean.shape, seed)
    image = rng.poisson(mean + 3) if kind == 2 else image
    weights = 1, rng.random(mean.shape) < 0.4, np.linspace(0.1, 1, 120) ** 2
    options = {
        "noise": (None, jflex.Outliers(), jflex.Poisson(background=3))[kind],
        "weights": np.ones(mean.shape) * weights[rng.integers(3)],
        "bounds": (0, np.linspace(0.6, 1.2, 120) * scene.max() if rng.random() < 0.5 else None),
    }
    return scene[2:-2, 2:-2], image.astype("f4"), options


@pytest.mark.slow
@pytest.mark.full_size
@pytest.mark.parametrize("seed", range(6))
def test_tiles_give_what_the_whole_would(seed):
    sharp, image, options = drawn(seed)
    whole = deblur(image, PSF, prior=TV(), **options)
    same, own = (
        deblur(image, PSF, prior=TV(), tile=56, lam=lam, **options) for lam in (whole.lam, None)
    )
    assert gap(same.x, whole.x) < 0.3 * gap(whole.x, sharp)
    assert gap(own.x, sharp) < 1.15 * gap(whole.x, sharp)


@pytest.mark.parametrize("x64", [False, True])
def test_tiles_run_side_by_side_in_the_caller_s_precision(x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")

    def seen(corner):
        return np.array([jax.enable_x64.value == x64, threading.get_ident() != caller])

    caller = threading.get_ident()
    with jax.enable_x64(x64):
        assert each_tile(seen, np.zeros((4, 2), int)).all()


def test_tiles_keep_the_caller_s_contexts_and_leave_other_platforms_alone(monkeypatch):
    def seen(corner):
        return np.array([jax.debug_nans.value, threading.get_ident() == caller])

    caller, corners = threading.get_ident(), np.zeros((4, 2), int)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert not each_tile(seen, corners).any()
    with jax.debug_nans(True):
        assert each_tile(seen, corners)[:, 0].all()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert each_tile(seen, corners)[:, 1].all()
