"""Files as microscopes and ImageJ save them, and the flags that describe the instrument."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from helpers import gap
from PIL import Image

import jflex
from jflex.cli import formats

STACK = np.random.default_rng(0).integers(100, 900, (2, 6, 20, 24)).astype("u2")
VOXEL = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}


def theory(wavelength, aperture=1.4, immersion=None):
    lens = {"wavelength": wavelength, "aperture": aperture, "immersion": immersion}
    return jflex.microscope_psf((300, 100, 100), **lens, shape=(11, 39, 47))


def with_optics(path, mode="WideField"):
    channels = {"EmissionWavelength": [0.461, 0.52], "EmissionWavelengthUnit": ["µm"] * 2}
    said = VOXEL | {"axes": "CZYX", "Channel": channels | {"AcquisitionMode": [mode] * 2}}
    tifffile.imwrite(path, STACK, ome=True, metadata=said)
    lenses = '<Objective ID="Objective:0" LensNA="0.3"/>'
    lenses += '<Objective ID="Objective:1" LensNA="1.1" Immersion="Glycerol"/>'
    xml = tifffile.tiffcomment(path).replace("<Image ", f"<Instrument>{lenses}</Instrument><Image ")
    xml = xml.replace("<Pixels ", '<ObjectiveSettings ID="Objective:1"/><Pixels ')
    tifffile.tiffcomment(path, xml.encode())


@pytest.mark.parametrize("spacing", ["0.3,0.1,0.1", "300,100,100", "0.3 0.1 0.1", "300,100,100nm"])
def test_flags_make_a_psf_from_theory(quick, spacing):
    tifffile.imwrite("a.tif", STACK[0], metadata=None)
    lens = "--aperture", 1.4, "--wavelength", 520, "--immersion", "oil"
    (call,) = quick("deblur", *lens, "--spacing", *spacing.split(), "a.tif").calls
    assert gap(call.psf, theory(520)) < 1e-5 and np.allclose(call.spacing, [0.3, 0.1, 0.1])


def test_ome_gives_each_channel_its_psf_and_a_flag_outranks_it(quick):
    with_optics("a.ome.tif")
    for flags, aperture in ((), 1.1), (("--aperture", 1.2, "--overwrite"), 1.2):
        calls = quick("deblur", "a.ome.tif", *flags).calls
        for call, wavelength in zip(calls, (461, 520), strict=True):
            assert gap(call.psf, theory(wavelength, aperture, "glycerol")) < 1e-5


def test_a_confocal_stack_gets_no_widefield_psf_in_silence(quick):
    with_optics("a.ome.tif", "LaserScanningConfocalMicroscopy")
    assert "give --psf" in quick("deblur", "a.ome.tif").stderr
    assert "Confocal" in quick("deblur", "a.ome.tif", "--aperture", 1.1).stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--aperture 1.4 --spacing 0.3,0.1,0.1", "give --wavelength too"),
        ("--aperture 1.4 --wavelength 520", "give --spacing"),
        ("--aperture 1.4 --wavelength 520 --spacing 0.1", "--spacing Z,Y,X"),
        ("--aperture 1.4 --wavelength 400,500,600 --spacing 0.3,0.1,0.1", "one for each"),
        ("--aperture 1.4 --wavelength 520 --spacing 0.3,0.1,0.1 --immersion air", "--immersion"),
    ],
)
def test_what_theory_lacks_is_named(quick, flags, words):
    np.save("a.npy", STACK)
    assert words in quick("deblur", "a.npy", "--axes", "CZYX", *flags.split()).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--spacing 0.1,0.1,0.3", "step first"),
        ("--spacing 0.3,0.1", "all three"),
        ("--wavelength 0.52", "nanometres"),
        ("--immersion milk", "water"),
        ("--aperture 1.4 --psf flat.npy", "leave out --psf"),
        ("--gain 2", "give --poisson"),
        ("--poisson --srgb", "leave out --srgb"),
    ],
)
def test_mistakes_in_the_flags(quick, capsys, flags, words):
    with pytest.raises(SystemExit):
        quick("deblur", "flat.npy", *flags.split())
    assert words in capsys.readouterr().err.splitlines()[-1]


def test_counts_lose_their_offset_and_the_result_has_the_files_units(quick):
    np.save("a.npy", image := STACK[0, 0])
    camera = "--poisson", "--gain", 2, "--offset", 110, "--read-noise", 3
    (call,) = quick("deblur", "a.npy", "--psf", "flat.npy", *camera).calls
    assert np.array_equal(call.image[..., 0], image - 110.0)
    assert (call.noise.gain, call.noise.read_noise) == (2, 3)
    assert np.array_equal(np.load("a_sharp.npy"), 2 * (image - 109.0) + 110)


def test_positions_are_never_mixed_and_series_picks_one(quick):
    with tifffile.TiffWriter("a.ome.tif") as writer:
        for name, film in zip(("left", "right"), STACK, strict=True):
            writer.write(film, metadata={"axes": "TYX", "Name": name})
    assert "--series" in quick("deblur", "a.ome.tif", "--psf", "flat.npy").stderr
    assert "0 left, 1 right" in quick("deblur", "a.ome.tif", "--series", 2).stderr
    for wanted in 1, "Right":
        quick("deblur", "a.ome.tif", "--psf", "flat.npy", "--series", wanted, "--overwrite")
        with tifffile.TiffFile("a_sharp.ome.tif") as file:
            (series,) = file.series
            assert series.name == "right" and np.array_equal(series.asarray(), STACK[1] + 1)


def test_series_picks_an_extension_and_leaves_the_others(quick):
    parts = [fits.ImageHDU(plane, name=n) for plane, n in zip(STACK[:, 0], "AB", strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("a.fits")
    assert "one of 1, 2" in quick("deblur", "a.fits", "--series", 0).stderr
    assert quick("deblur", "a.fits", "--psf", "flat.npy", "--series", "b").returncode == 0
    back = [fits.getdata("a_sharp.fits", name) for name in "AB"]
    assert np.array_equal(back, [STACK[0, 0], STACK[1, 0] + 1])


def test_a_tiff_with_no_compression_tag_is_read(quick):
    """ImageJ saves them so."""
    tifffile.imwrite("a.tif", STACK[0, 0], imagej=True)
    tag = b"\x03\x01\x03\0\1\0\0\0"
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(tag, b"\x07" + tag[1:]))
    assert quick("deblur", "a.tif", "--psf", "flat.npy").returncode == 0
    assert np.array_equal(tifffile.imread("a_sharp.tif"), STACK[0, 0] + 1)


@pytest.mark.parametrize("inside", ['<BinaryOnly MetadataFile="a.companion.ome"/>', "<Image"])
def test_metadata_that_cannot_be_used_is_no_damage(quick, inside):
    xml = f'<?xml version="1.0"?><OME xmlns="urn:ome">{inside}</OME>'
    tifffile.imwrite("a.tif", STACK[0, 0], description=xml, metadata=None)
    assert "dropped: its description" in quick("deblur", "a.tif", "--psf", "flat.npy").stdout
    assert np.array_equal(tifffile.imread("a_sharp.tif"), STACK[0, 0] + 1)


def test_a_set_of_files_is_read_whole_or_its_lack_is_named(quick):
    places = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(3)
    )
    for z in range(3):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{z}"><Image><Pixels '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="24" SizeY="20" SizeZ="3" SizeC="1" '
            f'SizeT="1"><Channel SamplesPerPixel="1"/>{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"z{z}.ome.tif", STACK[0, z], description=xml, metadata=None, ome=False)
    assert quick("deblur", "z0.ome.tif", "--psf", "flat.npy", "-o", "a.tif").returncode == 0
    assert np.array_equal(tifffile.imread("a.tif"), STACK[0, :3] + 1)
    Path("z2.ome.tif").unlink()
    assert "lacks 1 of its 3 planes" in quick("deblur", "z0.ome.tif", "--psf", "flat.npy").stderr


def test_imagejs_voxel_survives_a_step_of_one_new_axes_and_floats_in_colour(quick):
    def spacing(path):
        with formats.opened(Path(path)) as picture:
            return picture.axes, pytest.approx(picture.spacing)

    options = {"imagej": True, "resolution": (5, 5)}
    tifffile.imwrite("a.tif", STACK[0], **options, metadata={"axes": "ZYX", "unit": "micron"})
    assert spacing("a.tif") == ("ZYX", {"Z": 1, "Y": 0.2, "X": 0.2})
    quick("deblur", "a.tif", "--psf", "flat.npy", "--axes", "TYX")
    assert spacing("a_sharp.tif") == ("TYX", {"Z": 1, "Y": 0.2, "X": 0.2})
    tifffile.imwrite("b.tif", np.ones((20, 24, 3), "u1"), **options, metadata={"unit": "micron"})
    quick("deblur", "b.tif", "--psf", "flat.npy", "--float")
    assert spacing("b_sharp.tif") == ("YXS", {"Y": 0.2, "X": 0.2})


def test_the_comparison_shows_the_psf_in_its_corner(quick):
    np.save("a.npy", np.zeros((80, 90)))
    np.save("psf.npy", psf := np.diag([1.0, 4, 9]))
    quick("deblur", "a.npy", "--psf", "psf.npy", "--compare")
    corner = np.array(Image.open("a_sharp_compare.png"))[6:16:4, 6:16:4]
    assert np.array_equal(corner, 85 * psf**0.5)
