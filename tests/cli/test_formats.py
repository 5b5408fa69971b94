"""Pixels and metadata on their way in and out, around a stand-in for the solve."""

from pathlib import Path

import files
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

from jflex.cli.picture import Storage


def noise(*shape, dtype="u2"):
    return (
        np.random.default_rng(0).integers(1, 250 if dtype == "u1" else 60000, shape).astype(dtype)
    )


def done(quick, path, *flags, psf="flat.npy"):
    run = quick("deblur", path, "--psf", psf, "-o", "out/", *flags)
    assert (run.returncode, run.stderr, run.stdout.count("\n")) == (0, "", 1)
    return run, Path("out", path)


@pytest.mark.parametrize("name", files.LINEAR)
def test_a_linear_file_comes_back_as_it_was(quick, name):
    read = files.LINEAR[name](Path(name), image := noise(20, 24))
    run, out = done(quick, name)
    assert run.calls[0].srgb is False
    assert np.array_equal(read(out), image + 1)
    assert name == "scaled.fits" or read(out).dtype.name == "uint16"


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.JPG", "a.png"])
def test_a_photograph_is_solved_upright_and_stored_as_it_was(quick, name, orientation):
    image = (np.indices((20, 24, 3)).T * [5, 3, 20]).sum(axis=-1).T.astype("u1")
    read = files.photograph(Path(name), image, orientation)
    run, out = done(quick, name)
    assert run.calls[0].srgb is None
    assert np.array_equal(run.calls[0].image, ImageOps.exif_transpose(Image.open(name)))
    assert np.abs(read(out) - 1.0 - image).max() < (6 if name == "a.JPG" else 0.5)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("colours", [2, 3, 4])
def test_png_keeps_its_depth_and_its_alpha(quick, colours, dtype):
    image, alpha = noise(20, 24, colours, dtype=dtype), colours != 3
    image[:2, :, -1] *= not alpha
    read = files.png16(Path("a.png"), image)
    expected = image.copy()
    expected[2 * alpha :, :, : colours - alpha] += 1
    assert np.array_equal(read(done(quick, "a.png")[1]), expected)


@pytest.mark.parametrize("options", [{}, {"transparency": 0}])
def test_a_palette_gives_its_colours(quick, options):
    Image.fromarray(noise(20, 24, 3, dtype="u1")).quantize(16).save("a.png", **options)
    run, _ = done(quick, "a.png")
    assert np.array_equal(
        run.calls[0].image.data, Image.open("a.png").convert("RGBA").convert("RGB")
    )


@pytest.mark.parametrize(
    ("write", "axes", "options"),
    [
        (files.imagej, "TZCYX", {"byteorder": ">"}),
        (files.imagej, "TZCYX", {"truncate": True}),
        (files.ome, "TCZYX", {"compression": "zlib"}),
        (files.ome, "ZTCYX", {"byteorder": ">", "bigtiff": True}),
    ],
)
def test_a_hyperstack_is_solved_a_volume_at_a_time(quick, write, axes, options):
    image = noise(*({"T": 2, "C": 3, "Z": 5, "Y": 20, "X": 24}[axis] for axis in axes))
    read = write(Path("a.tif"), image, axes, **options)
    run, out = done(quick, "a.tif", psf="deep.npy")
    volumes = image.transpose([axes.index(axis) for axis in "TCZYX"]).reshape(6, 5, 20, 24, 1)
    assert np.array_equal([call.image for call in run.calls], volumes)
    assert run.calls[0].srgb is False
    assert np.allclose(run.calls[0].spacing, [0.3, 0.1, 0.1])
    assert np.array_equal(read(out), image + 1)
    assert "voxel 0.1 x 0.1 x 0.3 um" in run.stdout


@pytest.mark.parametrize(
    ("shape", "options", "srgb"),
    [
        ((20, 24, 3), {"photometric": "rgb"}, True),
        (
            (3, 20, 24),
            {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"},
            True,
        ),
        ((20, 24, 3), {"photometric": "minisblack", "planarconfig": "contig"}, False),
        ((3, 20, 24), {"photometric": "minisblack", "compression": "zlib"}, False),
        ((2, 20, 24, 3), {"imagej": True, "metadata": {"axes": "TYXS"}}, False),
        ((1, 20, 24), {}, False),
    ],
)
def test_stains_are_not_rgb(quick, shape, options, srgb):
    read = files.tiff(**options)(Path("a.tif"), image := noise(*shape, dtype="u1"))
    run, out = done(quick, "a.tif")
    assert run.calls[0].srgb is (None if srgb else False)
    assert np.array_equal(read(out), image + 1)
    assert (
        done(quick, "a.tif", "--overwrite", "--no-srgb" if srgb else "--srgb")[0].calls[0].srgb
        != srgb
    )


def test_a_stack_that_was_saved_a_plane_at_a_time_is_one_stack(quick):
    for plane in (image := noise(5, 20, 24)):
        tifffile.imwrite("a.tif", plane, append=True)
    assert np.array_equal(tifffile.imread(done(quick, "a.tif", psf="deep.npy")[1]), image + 1)


@pytest.mark.parametrize("part", [fits.ImageHDU, fits.CompImageHDU])
def test_nan_stays_nan_and_floats_lose_nothing(quick, part):
    image = noise(20, 24, dtype="f4") / 7
    image[3, 4] = np.nan
    exact = {"compression_type": "GZIP_2", "quantize_level": 0} if part is fits.CompImageHDU else {}
    fits.HDUList([fits.PrimaryHDU(), part(image, **exact)]).writeto("a.fits")
    assert np.array_equal(fits.getdata(done(quick, "a.fits")[1]), image + 1, equal_nan=True)


def test_an_offset_does_not_change_the_rounding():
    shifted = Storage(np.dtype(">i2"), zero=32768).numbers(np.float32([100.501, 101.499]))[0]
    assert (shifted + 32768.0).tolist() == [101, 101]


def test_a_blank_integer_is_not_data(quick):
    image = noise(20, 24, dtype="u1").astype("i2")
    image[3, 4] = -32768
    fits.PrimaryHDU(image, fits.Header({"BLANK": -32768})).writeto("a.fits")
    run, out = done(quick, "a.fits")
    assert run.calls[0].image.mask.sum() == 1
    assert np.array_equal(fits.getdata(out), fits.getdata("a.fits") + 1, equal_nan=True)


@pytest.mark.parametrize("name", ["deep.png", "imagej.tif", "cells.ome.tif", "compressed.fits.fz"])
def test_clipping_is_counted_and_float_avoids_it(quick, name):
    image = noise(20, 24)
    image[0, :12] = 65535
    files.LINEAR[name](Path(name), image)
    assert "12 values (2.5%) clipped, which --float would keep" in done(quick, name)[0].stdout
    run = quick("deblur", name, "--psf", "flat.npy", "--float")
    (out,) = Path().glob("*_sharp*")
    assert "clipped" not in run.stdout
    assert np.array_equal((fits.getdata if "fits" in name else tifffile.imread)(out), image + 1.0)


@pytest.mark.parametrize("target", ["b.ome.tif", "b.tif", "b.fits", "b.npy"])
def test_the_outputs_name_sets_its_format(quick, target):
    files.imagej(Path("a.tif"), image := noise(5, 2, 20, 24), "ZCYX")
    assert quick("deblur", "a.tif", "--psf", "deep.npy", "-o", target).returncode == 0
    read = {".tif": tifffile.imread, ".fits": fits.getdata, ".npy": np.load}[Path(target).suffix]
    assert np.array_equal(read(target), image + 1)
    if target == "b.ome.tif":
        assert 'PhysicalSizeZ="0.3"' in tifffile.tiffcomment(target)


def test_axes_are_asked_for_only_where_they_matter(quick):
    np.save("a.npy", noise(3, 5, 20, 24))
    asked = quick("deblur", "a.npy", "--psf", "deep.npy")
    assert asked.returncode == 1
    assert "--axes CZYX" in asked.stderr
    assert len(done(quick, "a.npy", "--axes", "zcyx", psf="deep.npy")[0].calls) == 5
    np.save("b.npy", noise(5, 20, 24))
    assert "--axes" in quick("deblur", "b.npy").stderr
    assert "5 slices" in done(quick, "b.npy", psf="deep.npy")[0].stdout


def test_a_psf_with_no_focus_is_one_for_each_band(quick):
    psfs = np.load("flat.npy") * np.array([1, 2, 1.5])[:, None, None]
    fits.writeto("psfs.fits", psfs)
    fits.writeto("a.fits", noise(3, 20, 24))
    run, _ = done(quick, "a.fits", psf="psfs.fits")
    assert np.array_equal([call.psf for call in run.calls], psfs)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\t2\t1\n1\t4\t2.25\n",
        "  5.0e-01  2.0e+00  1.0e+00\n# a comment\n  1.0e+00  4.0e+00  2.25e+00",
        "\ufeff0.5,2,1\r\n1,4,2.25\r\n,,\r\n",
        "0.5, 2, 1\n1, 4, 2.25\n",
        "sep=;\n0,5;2;1;\n1;4;2,25;\n",
        '"0,5","2","1"\n"1","4","2,25"\n',
        " \tX0\tX1\tX2\nY0\t0.5\t2\t1\nY1\t1\t4\t2.25\n",
        " ,X0,X1,X2\n1,0.5,2,1\n2,1,4,2.25\n",
        ",0,1,2\n0,0.5,2,1\n1,1,4,2.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_psf_may_be_a_table(quick, text, encoding):
    Path("psf.csv").write_bytes(text.lstrip("\ufeff" * (encoding != "utf-8")).encode(encoding))
    np.save("a.npy", noise(20, 24))
    assert done(quick, "a.npy", psf="psf.csv")[0].calls[0].psf.tolist() == [
        [0.5, 2, 1],
        [1, 4, 2.25],
    ]


def test_a_psf_may_be_a_colour_picture(quick):
    Path("psf.png").write_bytes(
        imagecodecs.png_encode(np.dstack([np.load("flat.npy").astype("u1")] * 3))
    )
    np.save("a.npy", noise(20, 24))
    assert np.array_equal(done(quick, "a.npy", psf="psf.png")[0].calls[0].psf, np.load("flat.npy"))


def test_three_slices_of_a_psf_are_not_averaged_as_colours(quick):
    psf = np.load("deep.npy").astype("f4")
    tifffile.imwrite("psf.tif", psf, photometric="rgb", planarconfig="separate")
    np.save("a.npy", noise(6, 20, 24))
    assert np.array_equal(done(quick, "a.npy", psf="psf.tif")[0].calls[0].psf, psf)
