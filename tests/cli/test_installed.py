"""The installed command, with real solves."""

import signal
import subprocess
import time
from pathlib import Path

import cases
import files
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from helpers import data_file, gap
from PIL import Image
from scipy import ndimage
from skimage import data

pytestmark = pytest.mark.slow


@pytest.fixture
def blurred(installed):
    image, psf, score = cases.smeared(0.1 + 0.8 * cases.grey("camera", 100), "motion", 9, angle=1)
    np.savetxt("psf.txt", psf, delimiter="\t")
    return (60000 * image).astype("u2"), lambda x: score(x / 60000)


def succeeded(run, count=1):
    assert (run.returncode, run.stderr, run.stdout.count("\n")) == (0, "", count)
    assert "POOR FIT" not in run.stdout


def test_each_lossless_linear_format_gives_the_same_result(installed, blurred):
    image, score = blurred
    readers = {name: write(Path(name), image) for name, write in files.LINEAR.items()}
    succeeded(installed("deblur", *readers, "--psf", "psf.txt", "-o", "sharp/"), len(readers))
    results = {name: read(Path("sharp", name)) for name, read in readers.items()}
    assert score(results["plain.tif"]) > score(image) + 3
    assert np.abs(results.pop("scaled.fits") - results["plain.tif"]).max() <= 0.5
    assert all(np.array_equal(result, results["plain.tif"]) for result in results.values())


def test_colour_photographs_come_out_sharper_with_their_metadata(installed):
    sharp, psf = data.astronaut()[40:140, 170:270], np.eye(7)
    light = ndimage.convolve(cases.decoded(sharp / 255), psf[..., None] / 7)
    image = (255 * cases.coded(light)).round().astype("u1")
    Image.fromarray(255 * psf.astype("u1")).save("psf.png")
    readers = {
        "a.jpg": files.photograph(Path("a.jpg"), image, 3)
    }  # turned over, which a line bears
    readers["alpha.png"] = files.photograph(
        Path("alpha.png"), np.dstack([image, 0 * image[..., 0] + 200])
    )
    Image.fromarray(image).quantize(256).save("palette.png")
    readers["palette.png"] = lambda out: np.array(Image.open(out))
    Image.fromarray(image).save("rgb.tif")
    readers["rgb.tif"] = tifffile.imread
    deep = files.png16(Path("deep.png"), (65535 * light).round().astype("u2"))
    readers["deep.png"] = lambda out: 255 * cases.coded(deep(out) / 65535)
    assert (
        installed("deblur", *readers, "--psf", "psf.png", "-o", "sharp", "--compare").returncode
        == 0
    )
    for name, read in readers.items():
        assert gap(read(Path("sharp", name))[..., :3], 1.0 * sharp) < 0.8 * gap(image, 1.0 * sharp)
    assert Image.open("sharp/a_compare.png").size == (200, 100)


def test_hyperstacks_with_a_bead(installed):
    image, psf = cases.bead((1.5, 1.2, 1.2), shift=0.4, size=24)
    sharp = 100 + 900.0 * np.stack(
        [data.binary_blobs(32, 0.25, 3, 0.15, rng=i)[:16] for i in (0, 1)]
    )
    counts = np.random.default_rng(0).poisson(ndimage.convolve(sharp, psf[None])).astype("u2")
    tifffile.imwrite("bead.tif", image)
    read_ome = files.ome(Path("a.ome.tif"), counts, "CZYX", compression="zlib")
    read_imagej = files.imagej(Path("b.tif"), counts, "TZYX", byteorder=">")
    succeeded(installed("deblur", "a.ome.tif", "b.tif", "--psf", "bead.tif", "--bead"), 2)
    x = read_ome(Path("a_sharp.ome.tif"))
    assert np.array_equal(x, read_imagej(Path("b_sharp.tif")))
    assert gap(x, sharp) < 0.75 * gap(counts, sharp)


def test_a_jpeg_needs_no_flag(installed):
    image, _, score = cases.snapshot(blind=True)
    Image.fromarray(image).save("shaken.jpg", quality=92)
    succeeded(installed("deblur", "shaken.jpg"))
    assert score(np.array(Image.open("shaken_sharp.jpg"))) > 26


def test_a_measured_stack_needs_only_its_optics(installed):
    stack = tifffile.imread(path := data_file("nucleus.tif"))
    optics = "--aperture", 1.45, "--wavelength", 461, "--spacing", "0.3,0.13,0.13"
    succeeded(installed("deblur", path, *optics, "--poisson", "-o", "a.tif"))
    x = tifffile.imread("a.tif")
    assert (x.shape, x.dtype) == (stack.shape, np.uint16)
    assert x.std() > 1.3 * stack.std()


def test_a_measured_sky_needs_only_its_psfs(installed):
    sky = np.load(data_file("sky.npz"))
    fits.writeto("sky.fits", sky["images"])
    fits.writeto("psfs.fits", sky["psfs"])
    run = installed("deblur", "sky.fits", "--psf", "psfs.fits")
    assert "5 channels" in run.stdout
    x = fits.getdata("sky_sharp.fits")
    assert (x.max(axis=(1, 2)) > 1.5 * sky["images"].max(axis=(1, 2))).all()
    assert np.allclose(x.sum(axis=(1, 2)), sky["images"].sum(axis=(1, 2)), rtol=0.15)


def test_a_second_run_on_a_similar_picture_compiles_nothing(installed, blurred, tmp_path):
    np.save("a.npy", blurred[0])
    np.save("b.npy", blurred[0][1:, 2:])
    kept = []
    for name in ("a.npy", "b.npy"):
        succeeded(
            installed("deblur", name, "--psf", "psf.txt", env={"XDG_CACHE_HOME": str(tmp_path)})
        )
        kept.append(set(Path("jflex").glob("*-cache")))
    assert kept[0] == kept[1] != set()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_file(installed, blurred, how):
    tifffile.imwrite("a.tif", np.stack([blurred[0]] * 2000))
    before = set(Path().iterdir())
    heed = "signal.signal(signal.SIGINT, signal.SIG_DFL)"  # a job in the background ignores Ctrl-C
    with installed(
        "deblur", "a.tif", "--psf", "psf.txt", launch=subprocess.Popen, first=heed
    ) as run:
        while run.poll() is None and not any(
            p.stat().st_size > 5e4 for p in Path().glob(".*.part")
        ):
            time.sleep(0.1)
        run.send_signal(how)
        assert run.communicate(timeout=60)[1].count("\n") == 1
    assert run.returncode == 130
    assert set(Path().iterdir()) == before


def test_a_full_disk_leaves_no_file(installed, blurred):
    names = ["deep.png", "plain.tif", "primary.fits", "array.NPY"]
    for name in names:
        files.LINEAR[name](Path(name), blurred[0])
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    own = {"XDG_CACHE_HOME": str(Path.cwd())}
    run = installed("deblur", *names, "--psf", "psf.txt", "-o", "out", env=own, first=limit)
    assert run.returncode == 1
    assert ["cannot be written" in line for line in run.stderr.splitlines()] == [True] * len(names)
    assert not list(Path("out").iterdir())
