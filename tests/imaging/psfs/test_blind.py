"""A PSF from the photograph itself."""

import io
import pickle

import cases
import jax
import numpy as np
import pytest
from helpers import data_file, gap, slow
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import jflex
from jflex import estimate_psf
from jflex.imaging.psfs.patches import Picture


def likeness(psf, true):
    """The best correlation over all shifts."""
    return signal.correlate(psf, true).max() / np.linalg.norm(psf) / np.linalg.norm(true)


def hook(length=15):
    """A shake that is neither straight nor symmetric."""
    times = np.linspace(0, 1, 500)
    path = length * np.array([times, 2.4 * (times - 0.65) ** 2])
    psf = np.histogram2d(*path, length + 6, [(-3, length + 3)] * 2)[0]
    return ndimage.gaussian_filter(psf / psf.sum(), 0.5)


def shake(light, psf, noise=0.003):
    image = signal.fftconvolve(np.atleast_3d(light), psf[..., None], "valid", axes=(0, 1)).squeeze()
    return image + noise * np.random.default_rng(0).standard_normal(image.shape)


def test_it_finds_a_shake_the_right_way_round():
    psf = estimate_psf(shake(cases.grey("astronaut"), hook()))
    assert likeness(psf, hook()) > 0.8 > likeness(psf, np.flip(hook()))
    assert psf.min() >= 0
    assert psf.sum() == pytest.approx(1, abs=1e-5)
    assert np.allclose(ndimage.center_of_mass(psf), np.array(psf.shape) // 2, atol=0.6)


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [
        ("text", "defocus", 9),
        ("text", "motion", 13),
        slow("brick", "motion", 17),
        slow("moon", "defocus", 8),
    ],
)
def test_it_finds_a_disc_or_a_line_where_edges_mislead(name, kind, size):
    image, true, _ = cases.smeared(cases.grey(name), kind, size, angle=0.6, noise=0.005)
    assert likeness(estimate_psf(image), true) > 0.93


@pytest.mark.parametrize("name", ["page", "coins", slow("text"), slow("grass"), slow("astronaut")])
def test_a_sharp_picture_has_a_psf_of_one_pixel(name):
    assert estimate_psf(getattr(data, name)()).tolist() == [[1]]


@pytest.mark.parametrize(
    "image",
    [
        np.ones((64, 64)),
        np.random.default_rng(0).random((96, 96)),
        np.random.default_rng(0).normal(np.linspace(0, 1, 96), 0.01, (96, 96)),
        data.camera()[200:220, 200:260],
    ],
)
def test_it_says_when_there_is_nothing_to_go_on(image):
    with pytest.warns(UserWarning, match="No blur could be found"):
        assert estimate_psf(image).tolist() == [[1]]


@pytest.mark.slow
def test_fine_stripes_are_not_taken_for_a_blur():
    assert estimate_psf(np.load(data_file("set12.npz"))["09"]).size == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No blur could")
def test_the_joints_of_a_wall_are_not_taken_for_a_blur():
    psf = np.load(data_file("shake.npz"))["1_2/psf"]
    assert max(estimate_psf(shake(cases.grey("brick", 300), psf, 0.005)).shape) < 35


@pytest.mark.slow
def test_layout_units_alpha_and_faults_do_not_change_it():
    image = shake(data.astronaut()[30:190, 130:290] / 255, hook(9))
    psf, faulty = estimate_psf(image), image.copy()
    faulty[40:50, 100:120], faulty[5::23, 7::19], faulty[9::31, 3::29] = np.nan, 9, 0
    opaque = np.dstack([image, np.ones(image.shape[:2])])
    for other in (1e-6 * image.transpose(2, 0, 1)[None], 1e4 * opaque + 500):
        assert likeness(estimate_psf(other), psf) > 0.99
    assert likeness(estimate_psf(faulty), psf) > 0.9


@pytest.mark.parametrize("size", [1, 4, 12])
@pytest.mark.filterwarnings("ignore:No blur could")
def test_size_bounds_its_side(size):
    assert max(estimate_psf(shake(cases.grey("camera", 128), hook()), size=size).shape) <= size


def with_lamps(scene):
    rng, scene = np.random.default_rng(1), 0.15 * scene
    for top, left, side in rng.integers((0, 0, 1), (500, 500, 9), (12, 3)):
        scene[top : top + side, left : left + side] += rng.uniform(2, 40)
    return scene


@pytest.mark.slow
def test_clipped_lights_at_night_do_not_pass_for_sharp_edges():
    scene = with_lamps(cases.decoded(data.camera() / 255))
    image = np.uint8(255 * cases.coded(shake(scene, hook(), 0.001).clip(0, 1)) + 0.5)
    solution = jflex.deblur(image, srgb=True)
    assert likeness(solution.psf, hook()) > 0.8
    assert solution.message.startswith("Some lights are clipped")


@pytest.mark.slow
def test_clipped_lights_under_an_unknown_tone_curve_ring_less_than_with_even_weights():
    scene = 0.3 * with_lamps(cases.decoded(data.camera() / 255))
    image = np.uint8(255 * cases.coded(shake(scene, hook(), 0.0003).clip(0, 1)) + 0.5)
    sharp = 255 * cases.coded(scene.clip(0, 1))[10:-10, 10:-10]
    around = ~ndimage.maximum_filter(sharp > 254, 5)
    found = jflex.deblur(image)
    weighted, even = (
        np.linalg.norm((cases.aligned(np.clip(x, 0, 255), sharp) - sharp)[around])
        for x in (found.x, jflex.deblur(image, found.psf).x)
    )
    assert weighted < min(0.98 * even, 2800)


def test_stars_alone_are_enough():
    rng, sky = np.random.default_rng(2), np.zeros((160, 160))
    sky[tuple(rng.integers(0, 160, (2, 12)))] = rng.uniform(5, 30, 12)
    assert likeness(estimate_psf(shake(sky, hook(), 0.01)), hook()) > 0.95


def test_a_large_picture_gives_the_patches_with_edges_in_every_direction():
    picture = np.tile(np.sin(np.arange(1600, dtype="f4") / 5), (1200, 1))
    picture[640:896, 320:576] = cases.grey("astronaut")
    best = Picture(picture, 0.01).best_patches(15).values[0]
    assert (np.ptp(best, axis=0) > 0).mean() > 0.8


@pytest.mark.slow
def test_it_finds_a_long_shake_in_a_large_picture():
    names = ("astronaut", "camera"), ("gravel", "immunohistochemistry")
    scene = np.block([[cases.grey(name, 512) for name in row] for row in names])
    assert likeness(estimate_psf(shake(scene, hook(91), 0.002)), hook(91)) > 0.8


@pytest.mark.slow
def test_it_finds_a_long_shake_of_a_soft_scene():
    scene = ndimage.zoom(cases.grey("astronaut", 512), 2.2, order=1)
    assert likeness(estimate_psf(shake(scene, hook(91), 0.002)), hook(91)) > 0.65


@pytest.mark.slow
def test_deblur_uses_it_and_hands_it_over():
    image, true, score = cases.smeared(cases.grey("camera", 140), "motion", 11, angle=2.0)
    solution = jflex.deblur(image)
    assert np.array_equal(solution.psf, estimate_psf(image))
    assert score(solution.x) > score(image) + 3
    assert np.array_equal(pickle.loads(pickle.dumps(solution)).psf, solution.psf)
    assert jflex.deblur(image, true).psf is None


@pytest.mark.slow
def test_deblur_leaves_a_sharp_picture_sharp_and_says_so():
    image = cases.grey("camera", 128)
    solution = jflex.deblur(image)
    assert gap(solution.x, jflex.deblur(image, np.ones((1, 1), "f4")).x) == 0
    assert solution.message.startswith("The picture looks sharp")


@pytest.mark.slow
def test_pixels_of_no_weight_take_no_part():
    image = shake(cases.grey("astronaut", 160), hook(9))
    weights, marked = np.ones(image.shape), image.copy()
    weights[:24, :40], marked[:24, :40] = 0, np.indices((24, 40)).sum(axis=0) // 6 % 2
    expected = estimate_psf(np.where(weights, image, np.nan))
    assert np.array_equal(jflex.deblur(marked, weights=weights).psf, expected)


@pytest.mark.slow
@pytest.mark.full_size
def test_real_shake_with_no_psf():
    scores = [(score(b), score(jflex.deblur(b).x)) for b, _, score in cases.shaken(blind=True)]
    before, after = np.transpose(scores)
    assert after.mean() > 33.6
    assert (after > before + 5).all()


@pytest.mark.slow
@pytest.mark.full_size
def test_a_jpeg_with_no_psf():
    image, _, score = cases.snapshot(blind=True)
    assert score(jflex.deblur(image, srgb=True).x) > 27


@pytest.mark.slow
def test_a_real_photograph_gives_the_published_psf_and_shows_that_it_is_not_srgb():
    image, psf = (Image.open(data_file(f"handheld/tower.{end}")) for end in ("png", "psf.png"))
    with pytest.warns(UserWarning, match="leave srgb out"):
        found = estimate_psf(np.array(image), srgb=True)
    assert likeness(found, np.array(psf.convert("F"))) > 0.9


def test_bad_input_is_named():
    image = data.camera()
    for argument, options, message in [
        (image[0], {}, "only for one picture"),
        (np.ones((9, 40, 40)), {}, "channel_axis"),
        (image, {"channel_axis": 2}, "channel_axis=2"),
        (image, {"size": 0}, "size must be"),
        (image * 1j, {}, "real image"),
        (image * np.nan, {}, "nothing but NaN"),
        (image * 1.0, {"srgb": True}, "white is 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_psf(argument, **options)


@pytest.mark.parametrize("function", [estimate_psf, jflex.deblur])
@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
def test_it_says_that_it_cannot_be_traced(function, transformation):
    with pytest.raises(TypeError, match="cannot run under jit"):
        transformation(function)(np.ones((2, 40, 40)))


@pytest.mark.slow
def test_one_object_on_a_dark_ground_is_not_taken_for_the_psf():
    scene = np.pad(cases.grey("astronaut")[::4, ::4], 120)
    assert likeness(estimate_psf(shake(scene, hook(9))), hook(9)) > 0.7


def test_it_says_so_with_weights_too():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda image: jflex.deblur(image, weights=np.ones((40, 40))))(np.ones((40, 40)))


@pytest.mark.parametrize("bars", ["black", slow("white on two sides"), slow("a mat, as a JPEG")])
def test_bars_around_the_picture_do_not_hide_its_blur(bars):
    image = shake(cases.grey("astronaut", 200), hook()).clip(0, 1)
    framed = np.pad(image, 24)
    if bars.startswith("white"):
        framed = np.pad(image, [(0, 0), (13, 30)], constant_values=1)
    if bars.endswith("JPEG"):
        mat = np.pad(np.pad(image, 3), 18, constant_values=0.8)
        Image.fromarray(np.uint8(255 * mat)).save(file := io.BytesIO(), "JPEG", quality=92)
        framed = np.asarray(Image.open(file))
    assert likeness(estimate_psf(framed), hook()) > 0.8


@pytest.mark.slow
def test_deblur_leaves_the_bars_as_they_are():
    image, _, score = cases.smeared(cases.grey("camera", 140), "motion", 11, angle=2.0)
    x = np.asarray(jflex.deblur(np.pad(image, 12)).x)
    assert not x[:12].any() and score(x[12:-12, 12:-12]) > score(image) + 3


@pytest.mark.slow
def test_a_shake_in_which_the_camera_rested_is_not_called_sharp():
    with pytest.warns(UserWarning, match="No blur could be found"):
        estimate_psf(np.array(Image.open(data_file("handheld/house.jpg"))), srgb=True)


@pytest.mark.slow
@pytest.mark.full_size
def test_stripes_and_long_edges_stay_out_of_the_psf():
    assert np.mean([score(jflex.deblur(b).x) for b, _, score in cases.textured()]) > 29.4
