"""What the command refuses, and what it leaves on the disk."""

import os
import struct
import sys
from pathlib import Path

import cases
import files
import jax
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from helpers import gap, run_python
from PIL import Image

import jflex
from jflex.cli import cache, picture

IMAGE = np.random.default_rng(0).integers(0, 250, (40, 48)).astype("u2")


def refused(run, words):
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert words in run.stderr
    assert not list(Path().rglob("*.part"))


@pytest.mark.parametrize("name", [*files.LINEAR, "a.jpg"])
@pytest.mark.parametrize("share", [0.01, 0.55])
def test_a_cut_file_gets_one_sentence_and_the_rest_go_on(quick, name, share):
    image = (
        np.random.default_rng(0)
        .integers(0, 250, (160, 160))
        .astype("u1" if "jpg" in name else "u2")
    )
    files.LINEAR.get(name, files.photograph)(path := Path(name), image)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    np.save("good.npy", IMAGE)
    refused(quick("deblur", name, "good.npy", "--psf", "flat.npy", "-o", "out"), name)
    assert os.listdir("out") == ["good.npy"]


@pytest.mark.parametrize(
    "write", [files.imagej, files.ome, files.tiff(metadata=None, compression="zlib")]
)
def test_a_stack_that_has_lost_its_last_planes_is_not_taken_for_a_shorter_one(quick, write):
    axes = ["ZYX"] * (write in (files.imagej, files.ome))
    write(path := Path("a.tif"), np.stack([IMAGE] * 8), *axes)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refused(quick("deblur", path, "--psf", "flat.npy"), "cut or damaged")


def test_missing_unknown_and_pickled_files_are_refused(quick):
    Path("notes.jpg").write_text("no picture")
    Path("ragged.csv").write_text("1,2,1\n2,4\n")
    Path("error.csv").write_text("#DIV/0!,2,1\n2,4,2\n")
    np.save("objects.npy", np.array([[{}, {}]]))
    np.save("complex.npy", 1j * IMAGE)
    np.save("zeros.npy", 0 * IMAGE)
    refused(quick("deblur", "absent.png"), "does not exist")
    refused(quick("deblur", "notes.jpg"), "is not a JPEG")
    refused(quick("deblur", "objects.npy"), "pickled")
    refused(quick("deblur", "complex.npy"), "real numbers")
    refused(quick("deblur", "flat.npy", "--psf", "ragged.csv"), "line 2")
    refused(quick("deblur", "flat.npy", "--psf", "error.csv"), "line 1")
    refused(quick("deblur", "flat.npy", "--psf", "deep.npy"), "no depth")
    refused(quick("deblur", "flat.npy", "--psf", "zeros.npy", "--bead"), "no bright bead")
    refused(quick("deblur", "flat.npy", "-o", "a.png"), "end --output with .tif")
    refused(quick("deblur", "flat.npy", "-o", "a.bmp"), "end --output with")


def test_a_header_that_declares_too_much_is_refused_at_once(quick, monkeypatch):
    Image.new("L", (8, 8)).save("a.jpg")
    small = Path("a.jpg").read_bytes()
    Path("a.jpg").write_bytes(small.replace(b"\0\x08\0\x08", struct.pack(">HH", 60000, 60000)))
    refused(quick("deblur", "a.jpg"), "the limit is 1,000,000,000")
    monkeypatch.setattr(picture, "host_limit", lambda free: 10_000)
    fits.writeto("a.fits", IMAGE)
    refused(run := quick("deblur", "a.fits"), "GB of memory")
    assert not run.calls


def test_it_writes_over_no_input_and_over_other_files_only_if_told(quick):
    np.save("a.npy", IMAGE)
    Path("link.npy").symlink_to("a.npy")
    Path("a_sharp.npy").write_text("mine")
    for output in ("a.npy", "link.npy", ".", "flat.npy"):
        refused(quick("deblur", "a.npy", "--psf", "flat.npy", "-o", output, "--overwrite"), "input")
    refused(run := quick("deblur", "a.npy"), "--overwrite")
    assert not run.calls
    assert Path("a_sharp.npy").read_text() == "mine"
    assert quick("deblur", "a.npy", "--overwrite").returncode == 0
    assert np.array_equal(np.load("a_sharp.npy"), np.load("a.npy") + 1)


def test_two_inputs_of_one_name_do_not_share_an_output(quick):
    for folder in "ab":
        os.mkdir(folder)
        np.save(f"{folder}/x.npy", IMAGE)
    refused(quick("deblur", "a/x.npy", "b/x.npy", "-o", "out", "--overwrite"), "this run made")


def test_it_checks_that_it_can_write_before_it_solves(quick):
    np.save("a.npy", IMAGE)
    refused(run := quick("deblur", "a.npy", "-o", "flat.npy/b.npy"), "cannot be written")
    assert not run.calls


def test_a_name_cannot_break_the_line_or_command_the_terminal(quick):
    np.save(name := "a\n\x1b[2J$x$.npy", IMAGE)
    run = quick("deblur", name, "--compare")
    assert run.stdout.count("\n") == 1
    assert "\x1b" not in run.stdout
    assert Image.open(name.replace(".npy", "_sharp_compare.png")).size == (96, 40)


def test_a_poor_fit_and_a_warning_are_on_the_line(quick, monkeypatch):
    def deblur(image, psf, stand_in=jflex.deblur, **options):
        jflex.Blur(np.fft.ifftshift(jflex.problems.gaussian_psf(1.5)), (40, 48))
        solution = stand_in(image, psf, **options)
        solution.status = jflex.Status.POOR_FIT
        return solution

    monkeypatch.setattr(jflex, "deblur", deblur)
    np.save("a.npy", IMAGE)
    (line,) = quick("deblur", "a.npy", "--psf", "flat.npy").stdout.splitlines()
    assert "POOR FIT" in line
    assert "Swap its quadrants" in line


def test_a_bead_is_resampled_to_the_pictures_voxel(quick):
    image, true = cases.bead((2, 1.5, 1.5), finer=(3, 2, 2), shift=1.3)
    said = {"axes": "ZYX", "unit": "nm", "spacing": 100}
    tifffile.imwrite("bead.tif", image, imagej=True, resolution=(0.02, 0.02), metadata=said)
    files.ome(Path("a.ome.tif"), np.stack([IMAGE] * 6), "ZYX")
    psf = quick("deblur", "a.ome.tif", "--psf", "bead.tif", "--bead").calls[0].psf
    middles = (p[tuple(slice(n // 2 - 4, n // 2 + 5) for n in p.shape)] for p in (psf, true))
    assert gap(*middles) < 0.06
    assert (
        "only --bead resamples"
        in quick("deblur", "a.ome.tif", "--psf", "bead.tif", "--overwrite").stdout
    )
    assert quick("psf", "bead.tif", "--bead").returncode == 0
    with tifffile.TiffFile("bead_psf.tif") as made:
        assert made.imagej_metadata["spacing"] == pytest.approx(0.1)
        assert made.asarray().sum() == pytest.approx(1, abs=1e-4)


def test_a_psf_that_it_saves_is_the_one_that_it_reads(quick):
    np.save("a.npy", image := cases.smeared(cases.grey("camera", 120), "motion", 9, angle=1)[0])
    expected = jflex.estimate_psf(image)
    for name in ("p.tif", "p.csv", "p.png", "p.fits"):
        assert quick("psf", "a.npy", "-o", name).returncode == 0
        psf = quick("deblur", "a.npy", "--psf", name, "--overwrite").calls[0].psf
        assert gap(psf / psf.sum(), expected) < 1e-4


@pytest.mark.parametrize("mode", [None, 0o777, "a file"])
def test_the_cache_is_private_or_is_not_used(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    settings = {}
    config = type("Config", (), {"update": settings.__setitem__})
    if mode == "a file":
        (tmp_path / "jflex").touch()
    elif mode:
        (tmp_path / "jflex").mkdir()
        (tmp_path / "jflex").chmod(mode)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "config", config)
        cache.keep_compiled_programs()
    assert bool(settings) == (mode is None)
    assert mode or (tmp_path / "jflex").stat().st_mode & 0o777 == 0o700


def test_the_library_loads_no_reader():
    readers = "{'PIL', 'tifffile', 'imagecodecs', 'astropy', 'psutil'}"
    assert run_python("-c", f"import sys, jflex; print({readers} & set(sys.modules))") == "set()\n"


def test_ome_that_declares_a_billion_planes_is_refused_at_once(quick):
    files.ome(Path("a.ome.tif"), IMAGE)
    said = tifffile.tiffcomment("a.ome.tif").replace('SizeT="1"', 'SizeT="1000000000"')
    tifffile.tiffcomment("a.ome.tif", said.encode())
    refused(quick("deblur", "a.ome.tif"), "1,000,000,000 planes")


def test_a_terminal_gets_a_progress_bar(quick, monkeypatch):
    np.save("a.npy", np.stack([IMAGE] * 7))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/7" in quick("deblur", "a.npy", "--psf", "flat.npy").stderr
