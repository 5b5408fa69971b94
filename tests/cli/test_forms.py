"""A file is solved in one plain form, and comes back in its own, or in one that looks the same."""

import struct
import zlib
from pathlib import Path

import files
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

RNG = np.random.default_rng(0)
GREY, RGB = (RNG.integers(20, 120, shape, np.uint8) for shape in ((24, 32), (24, 32, 3)))
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><d caption="A harbour"/></x:xmpmeta>'


@pytest.fixture
def done(quick):
    def run(path, *flags):
        run = quick("deblur", path, "--psf", "flat.npy", "--overwrite", *flags)
        assert (run.returncode, run.stderr) == (0, "")
        return run

    quick.shift = 0
    return run


def refusal(quick, *arguments):
    run = quick("deblur", *arguments, "--psf", "flat.npy")
    assert run.returncode == 1 and "damaged" not in run.stderr
    return run.stderr


def looks(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("RGBA"), float)


def turned(orientation):
    return RGB, {"extratags": [(274, "H", 1, orientation, True)]}


PALETTE = RNG.integers(0, 256, (3, 256)).astype("u2") * 257
TIFFS = {
    **{f"orientation {n}": turned(n) for n in range(2, 9)},
    "white at zero": (GREY, {"photometric": "miniswhite"}),
    "premultiplied": (np.dstack([RGB, GREY + 130]), {"extrasamples": ["assocalpha"]}),
    "straight alpha": (np.dstack([RGB, GREY]), {"extrasamples": ["unassalpha"]}),
    "4 bits": (GREY % 16, {"bitspersample": 4}),
    "palette": (GREY, {"photometric": "palette", "colormap": PALETTE}),
    "grey palette": (GREY, {"photometric": "palette", "colormap": PALETTE[[0, 0, 0]]}),
}


@pytest.mark.parametrize("form", TIFFS)
def test_a_tiff_is_solved_and_comes_back_as_it_looks(done, form):
    values, options = TIFFS[form]
    tifffile.imwrite("a.tif", values, **options)
    solved, expected = done("a.tif").calls[0].image, looks("a.tif")
    assert np.abs(solved - expected[..., : solved.shape[-1]]).max() <= 1
    assert "palette" in form or np.array_equal(tifffile.imread("a_sharp.tif"), values)
    for other in "b.png", "b.webp", "b.tif":
        done("a.tif", "-o", other)
        assert np.abs(looks(other) - expected).max() <= 1


def test_twelve_bits_stay_twelve_or_fill_sixteen(quick, done):
    tifffile.imwrite("a.tif", values := GREY.astype("u2") * 34, bitspersample=12)
    done("a.tif")
    with tifffile.TiffFile("a_sharp.tif") as file:
        assert file.pages[0].bitspersample == 12 and np.array_equal(file.asarray(), values)
    assert "scaled by 16" in done("a.tif", "-o", "b.png").stdout
    np.testing.assert_allclose(np.array(Image.open("b.png")) / 65535, values / 4095, atol=1e-5)
    done("a.tif", "--float")
    np.testing.assert_allclose(tifffile.imread("a_sharp.tif"), values, atol=0.05)


def test_ycbcr_keeps_its_colours(done):
    Image.fromarray(RGB).convert("YCbCr").save("a.tif")
    done("a.tif")
    assert np.abs(looks("a_sharp.tif")[..., :3] - RGB).max() <= 4


def test_a_spare_sample_does_not_become_alpha(quick, done):
    tifffile.imwrite("a.tif", np.dstack([RGB, GREY]), photometric="rgb", extrasamples=[0])
    done("a.tif")
    with tifffile.TiffFile("a_sharp.tif") as file:
        assert file.pages[0].extrasamples == (0,)
    assert "with .tif" in refusal(quick, "a.tif", "-o", "b.png")


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.dstack([RGB, GREY]), {"photometric": "separated"}, "SEPARATED"),
        (RGB, {"photometric": "cielab"}, "CIELAB"),
        (GREY > 60, {}, "1 bit"),
        (np.dstack([RGB, GREY, GREY]), {"photometric": "rgb", "extrasamples": [2, 0]}, "5 samples"),
        (GREY, {"extratags": [(42113, "s", 0, "0", True)]}, "marks empty pixels"),
        (RGB, {"extratags": [(50706, "B", 4, b"\1\4\0\0", True)]}, "raw file"),
    ],
)
def test_a_layout_that_is_not_known_to_be_safe_is_refused_by_name(quick, values, options, words):
    tifffile.imwrite("a.tif", values, **options)
    assert words in refusal(quick, "a.tif")


def test_a_bayer_mosaic_is_refused_until_it_is_debayered(quick, done):
    fits.writeto("raw.fits", GREY, header := fits.Header({"BAYERPAT": "GRBG"}))
    assert "debayer" in refusal(quick, "raw.fits")
    fits.writeto("colour.fits", RGB.T, header)
    done("colour.fits")


def with_chunk(png, name, data):
    chunk = struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
    return bytes(png[:33]) + chunk + bytes(png[33:]), chunk


@pytest.mark.parametrize(
    ("name", "data", "srgb"),
    [
        (b"cICP", bytes([12, 13, 0, 1]), True),
        (b"cICP", bytes([1, 8, 0, 1]), False),
        (b"gAMA", (45455).to_bytes(4), None),
        (b"zTXt", b"Title\0\0" + zlib.compress(b"caf\xe9", 1), False),
    ],
)
def test_a_pngs_chunks_give_its_curve_and_stay_as_they_are(done, name, data, srgb):
    whole, chunk = with_chunk(imagecodecs.png_encode(RGB.astype("u2") * 257), name, data)
    Path("a.png").write_bytes(whole)
    assert done("a.png").calls[0].srgb is srgb
    assert chunk in Path("a_sharp.png").read_bytes()


def test_hdr_is_refused(quick):
    Path("a.png").write_bytes(with_chunk(imagecodecs.png_encode(RGB), b"cICP", b"\x09\x10\0\1")[0])
    assert "HDR" in refusal(quick, "a.png")


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg"])
def test_a_profile_is_linear_by_its_curve_and_not_by_its_name(done, name):
    profile = bytearray(files.PROFILE)
    struct.pack_into(">5i", profile, profile.index(b"para") + 12, 65536, 65536, 0, 65536, 0)
    for each, srgb in (bytes(profile), False), (files.PROFILE, None), (b"no profile", None):
        Image.fromarray(RGB).save(name, icc_profile=each)
        assert done(name).calls[0].srgb is srgb


@pytest.mark.parametrize("name", ["a.webp", "a.heic"])
def test_webp_and_heic_come_back_upright_with_their_metadata(done, name):
    pillow_heif.register_heif_opener()
    ramp = (np.indices((48, 64, 3)).T * [2, 1, 20]).sum(axis=-1).T.astype("u1")
    (exif := Image.Exif()).update({274: 6, 271: "Maker"})
    Image.fromarray(ramp).save(name, exif=exif.tobytes(), xmp=XMP, icc_profile=files.PROFILE)
    assert done(name).calls[0].image.shape == (64, 48, 3)
    for other in name.replace("a.", "b."), "b.jpg", "b.png":
        assert "dropped: E" not in done(name, "-o", other).stdout
        assert np.abs(looks(other) - looks(name)).mean() < 2
        with Image.open(other) as back:
            assert (back.getexif()[271], back.info["icc_profile"]) == ("Maker", files.PROFILE)
            assert back.info["xmp"] == XMP


def test_what_is_only_carried_stays_byte_for_byte(done):
    carried = {700: XMP, 33723: b"\x1c\x02\x05\0\3sea", 315: b"Zo\xeb \0", 34682: b"[Beam]\r\n\0"}
    tags = [(code, 2 if v[-1] == 0 else 1, len(v), v, True) for code, v in carried.items()]
    tifffile.imwrite("a.tif", RGB, description=b" caf\xe9", metadata=None, extratags=tags)
    done("a.tif")
    assert all(v in Path("a_sharp.tif").read_bytes() for v in (*carried.values(), b" caf\xe9"))

    said = {"axes": "YX", "Sample": "007", "well": "1E3", "Info": "é"}
    tifffile.imwrite("b.tif", GREY, imagej=True, metadata=said)
    done("b.tif")
    assert tifffile.tiffcomment("b_sharp.tif") == tifffile.tiffcomment("b.tif")

    iptc = b"\xff\xed\0\x14Photoshop 3.0\08BIM"
    Image.fromarray(RGB).save("c.jpg", extra=iptc, comment=b"\xe9t\xe9")
    done("c.jpg")
    assert iptc in (kept := Path("c_sharp.jpg").read_bytes()) and b"\xe9t\xe9" in kept


def test_what_is_dropped_is_told(done):
    xmp, more = XMP.replace(b"caption", b"hdrgm:Version"), [Image.fromarray(GREY)]
    Image.fromarray(RGB).save("a.jpg", "MPO", save_all=True, append_images=more, xmp=xmp)
    assert "dropped: XMP, any gain map" in done("a.jpg").stdout
    assert b"hdrgm" not in Path("a_sharp.jpg").read_bytes()
    files.photograph(Path("b.jpg"), RGB)
    assert "dropped" not in done("b.jpg").stdout
    assert "dropped: EXIF, colour profile" in done("b.jpg", "-o", "b.npy").stdout
    tifffile.imwrite("c.tif", GREY, extratags=[(65123, "I", 1, 5, True)])
    assert "dropped: the tag 65123" in done("c.tif").stdout


def test_colours_are_the_third_axis_of_a_fits(done):
    Image.fromarray(RGB).save("a.png")
    done("a.png", "-o", "b.fits")
    assert np.array_equal(fits.getdata("b.fits"), np.moveaxis(RGB, -1, 0))


def test_a_result_does_not_pass_for_a_blank(quick, done):
    fits.PrimaryHDU(np.ones((20, 30), "i2"), fits.Header({"BLANK": 0})).writeto("a.fits")
    quick.shift = -0.7
    done("a.fits")
    assert (fits.getdata("a_sharp.fits") == 1).all()


def test_each_band_of_a_stokes_cube_gets_its_own_psf(quick):
    header = fits.Header({"CTYPE3": "FREQ", "CTYPE4": "STOKES"})
    fits.writeto("a.fits", RNG.random((2, 2, 20, 30), "f4"), header)
    fits.writeto("psf.fits", np.multiply.outer([[1.0, 2.0]], np.load("flat.npy")), header)
    calls = quick("deblur", "a.fits", "--psf", "psf.fits").calls
    assert [call.psf.max() for call in calls] == [6, 12, 6, 12]


def test_a_psf_is_taken_on_the_detectors_pixels_or_gets_a_warning(quick):
    fine = fits.PrimaryHDU(np.ones((12, 12)), fits.Header({"OVERSAMP": 4}))
    fits.HDUList([fine, fits.ImageHDU(np.ones((3, 3)), name="DET_SAMP")]).writeto("both.fits")
    fine.writeto("fine.fits")
    np.save("a.npy", GREY)
    assert quick("deblur", "a.npy", "--psf", "both.fits").calls[0].psf.shape == (3, 3)
    assert "OVERSAMP = 4" in quick("deblur", "a.npy", "--psf", "fine.fits", "-o", "b.npy").stdout


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,2,1\n3,9,3\n1,5,1\n",
        "X,Y,Value\n0,0,1\n1,0,2\n2,0,1\n0,1,3\n1,1,9\n2,1,3\n0,2,1\n1,2,5\n2,2,1\n",
        "1.000 2.000 1.000\n3.000 9.000 3.000\n1.000 5.000 1.000\n",
    ],
)
def test_a_table_is_not_given_another_shape(quick, text):
    Path("psf.csv").write_text(text)
    np.save("a.npy", GREY)
    psf = quick("deblur", "a.npy", "--psf", "psf.csv").calls[0].psf
    assert psf.tolist() == [[1, 2, 1], [3, 9, 3], [1, 5, 1]]


@pytest.mark.parametrize("peak", ["1,040", "1.040"])
def test_a_mark_for_thousands_is_not_taken_for_a_decimal_one(quick, peak):
    Path("psf.tsv").write_text(f"210\t652\t210\n652\t{peak}\t652\n210\t652\t210\n")
    assert "thousands" in quick("deblur", "flat.npy", "--psf", "psf.tsv").stderr
