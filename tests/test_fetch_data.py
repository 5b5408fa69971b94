"""The script that builds the folder of third-party data, against a server of made-up files."""

import functools
import hashlib
import http.server
import io
import sys
import threading
import zipfile
from types import SimpleNamespace

import cases
import imagecodecs
import numpy as np
import pytest
import scipy.io
import segyio
import tifffile
from flax import linen, serialization
from helpers import ROOT, data_file, gap, random
from PIL import Image

sys.path.append(str(ROOT / "benchmarks"))
import data_recipes
import data_sources
import fetch_data
from data_recipes import digest
from data_sources import Source, fingerprint

REAL = {source.name: source for source in data_sources.SOURCES}
ARRAYS = {name: random((2, 5, 4), i) for i, name in enumerate(("images", "psfs", "variance"))}


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Serves the files in `root`, and lists in `asked` what was requested."""
    root, asked = tmp_path / "host", []
    root.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(Handler, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(root=root, asked=asked, url=f"http://127.0.0.1:{server.server_port}")
        server.shutdown()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "new" / "data"


@pytest.fixture
def pair(host):
    """A source that is prepared, and one that is kept as it is."""
    np.savez(host.root / "sky.npz", catalog=np.ones(3), **ARRAYS)
    (host.root / "scan").write_bytes(b"a scan")
    sha256 = hashlib.sha256(b"a scan").hexdigest()
    return (
        REAL["sky.npz"]._replace(urls=(f"{host.url}/sky.npz",), expected=digest(ARRAYS)),
        Source("scan.h5", "A laboratory", "CC0", (f"{host.url}/scan",), sha256),
    )


@pytest.fixture
def built(host, tmp_path):
    """Builds a real source from made-up downloads, each written by `write(path, name in URL)`."""

    def run(name, write):
        names = [url.rsplit("/", 1)[1] for url in REAL[name].urls]
        for each in names:
            write(host.root / each, each)
        source = REAL[name]._replace(urls=tuple(f"{host.url}/{each}" for each in names))
        fetch_data.build(source, tmp_path / name)
        return fetch_data.read(source, tmp_path / name)

    return run


def picture(name, shape=(9, 7)):
    return np.random.default_rng(list(name.encode())).integers(0, 256, shape, np.uint8)


def write_picture(path, name):
    Image.fromarray(picture(name, (9, 7, 3) if "Blurry" in name else (9, 7))).save(path)


def test_the_folder_is_built_with_credits_and_not_downloaded_twice(pair, host, folder, capsys):
    assert fetch_data.main([str(folder)], pair) == 0
    assert capsys.readouterr().out.count("matches exactly") == 2
    assert {path.name for path in folder.iterdir()} == {"sky.npz", "scan.h5", "CREDITS.md"}
    assert (folder / "scan.h5").read_bytes() == b"a scan"
    np.testing.assert_equal(dict(np.load(folder / "sky.npz")), ARRAYS)
    assert fetch_data.main([str(folder), "scan.h5"], pair) == 0
    assert host.asked == ["/sky.npz", "/scan"]
    text = (folder / "CREDITS.md").read_text(encoding="utf-8")
    assert all(s.credit in text and s.licence in text and s.urls[0] in text for s in pair)


@pytest.mark.parametrize("fault", ["missing", "garbled"])
@pytest.mark.parametrize("broken", [0, 1])
def test_one_failure_does_not_stop_the_rest(pair, host, folder, capsys, broken, fault):
    bad, good = pair[broken], pair[1 - broken]
    path = host.root / bad.urls[0].rsplit("/", 1)[1]
    path.unlink() if fault == "missing" else path.write_text("<html>Moved</html>")
    assert fetch_data.main([str(folder)], [bad, good]) == 1
    assert f"{bad.name:18}COULD NOT BE BUILT" in capsys.readouterr().out
    assert {path.name for path in folder.iterdir()} == {good.name, "CREDITS.md"}


def test_a_file_that_differs_is_kept_and_marked(pair, host, folder, capsys):
    np.savez(host.root / "sky.npz", **ARRAYS | {"psfs": ARRAYS["psfs"] + 1e-12})
    assert fetch_data.main([str(folder)], pair) == 1
    assert "sky.npz           DIFFERS" in capsys.readouterr().out
    assert (folder / "sky.npz").exists()
    assert "DIFFERS" in (folder / "CREDITS.md").read_text(encoding="utf-8")


def test_damaged_files_are_built_again(pair, folder):
    fetch_data.main([str(folder)], pair)
    for source in pair:
        (folder / source.name).write_bytes((folder / source.name).read_bytes()[:5])
    assert fetch_data.main([str(folder)], pair) == 0


def test_bad_arguments_are_named(pair, host, folder, capsys):
    for arguments, message in (
        ([str(folder), "moon.npz"], "no source for moon.npz"),
        ([str(host.root / "scan")], "cannot make the folder"),
    ):
        with pytest.raises(SystemExit, match="2"):
            fetch_data.main(arguments, pair)
        assert message in capsys.readouterr().err
    assert not host.asked


def test_a_digest_sees_content_and_not_layout():
    a = random((3, 4))
    assert digest({"a": a}) == digest({"a": np.asfortranarray(a).astype(">f8")})
    others = {"b": a}, {"a": a.reshape(4, 3)}, {"a": a.view("i8")}, {"a": a[::-1]}
    assert digest({"a": a}) not in map(digest, others)


def test_a_fingerprint_forgives_rounding_and_nothing_else():
    a = random((30, 40), dtype=complex)
    others = a.astype("c8"), 1.05 * a, a[::-1], a.conj(), a.reshape(40, 30), a * np.nan
    outcomes = [fetch_data.compare_roughly({"a": b}, {"a": fingerprint(a)}) for b in others]
    assert [outcome.matches for outcome in outcomes] == [True] + 5 * [False]


def test_shake(built):
    arrays = built("shake.npz", write_picture)
    assert len(arrays) == 48
    np.testing.assert_equal(arrays["2_3/blurred"], picture("im2_kernel3_img.png"))
    np.testing.assert_equal(arrays["1_1/sharp"][:, 1:], picture("im1.png")[:, :-1])
    for k, psf in (3, picture("kernel3.png")[::-1, ::-1]), (4, picture("kernel4.png")):
        np.testing.assert_allclose(arrays[f"1_{k}/psf"], psf / psf.sum(), rtol=1e-6)


def test_set12(built):
    expected = {f"{i:02}": picture(f"{i:02}.png") for i in range(1, 13)}
    np.testing.assert_equal(built("set12.npz", write_picture), expected)


def test_photographs(built):
    def write(path, name):
        path.write_bytes(imagecodecs.jpegxl_encode(picture(name, (9, 7, 3)), lossless=True))

    arrays = built("photographs", write)
    assert len(arrays) == 21
    np.testing.assert_equal(arrays["dog"], picture("dog-lossless.jxl", (9, 7, 3)))


def test_the_roof_is_picked_by_its_digest(built, monkeypatch):
    with pytest.raises(ValueError, match="none of the 13 downloads"):
        built("handheld", write_picture)
    ours = {
        "roof": picture("Blurry4_5.png", (9, 7, 3)),
        "roof.psf": picture("tvmpr_4_5_kernel.png"),
    }
    monkeypatch.setattr(data_recipes, "ROOF", {k: digest({k: a}) for k, a in ours.items()})
    np.testing.assert_equal(built("handheld", write_picture), ours)


def test_bead(built):
    arrays = built("bead.npz", lambda path, name: tifffile.imwrite(path, picture(name, (5, 6, 7))))
    assert arrays["stack"].dtype == "f4"
    np.testing.assert_equal(arrays["psf"], picture("kernel.tif", (5, 6, 7)))


def test_helsinki(built):
    def write(path, _):
        with zipfile.ZipFile(path, "w") as archive:
            for name in "ta", "tb", "tc", "td", "solid_disc":
                scan = {"sinogram": picture(name) / 2, "parameters": {"angles": np.arange(9) / 2}}
                solid = {"reconFullFbpSeg": picture(name) % 2}
                for end, variables in ("", {"CtDataFull": scan}), ("_recon_fbp_seg", solid):
                    scipy.io.savemat(file := io.BytesIO(), variables)
                    archive.writestr(f"scans/htc2022_{name}_full{end}.mat", file.getvalue())

    arrays = built("helsinki.npz", write)
    np.testing.assert_equal(arrays["tb/sinogram"], picture("tb") / 2)
    np.testing.assert_equal(arrays["tc/solid"], picture("tc") % 2 == 1)
    np.testing.assert_equal(arrays["degrees"], np.arange(9) / 2)


def test_brain(built, monkeypatch):
    kspace, mask = random((8, 230, 180), dtype="c8"), random((230, 180)) > 1
    kspace /= abs(np.fft.ifft2(kspace, norm="ortho")).max()
    monkeypatch.setattr(data_recipes, "coil_maps", lambda k: k)  # SigPy's take many seconds

    def write(path, name):
        if name == "full.cfl":
            (7 * kspace).transpose(0, 2, 1).tofile(path)
        else:
            np.save(path, (kspace * mask).transpose(0, 2, 1))

    arrays = built("brain.npz", write)
    assert gap(arrays["kspace"], kspace) < 1e-5
    np.testing.assert_equal(arrays["mask"], mask)


def test_the_walnut_is_reconstructed_in_the_geometry_of_its_case(built):
    angles, distance = np.linspace(0, 2 * np.pi, 49, dtype="f4"), 553.74 / 0.8
    geometry = {"shape": (20,) * 3, "angles": angles, "detectors": (64, 64), "spacing": 0.5}
    geometry |= {"source_distance": distance, "detector_distance": 0}
    views = cases.ellipsoid_views(geometry, soft=True)
    arrays = built("walnut.npz", lambda path, _: np.savez(path, sinogram=views + 1, angles=-angles))
    np.testing.assert_equal(arrays["angles"], angles[:-1:8])
    assert gap(arrays["projections"], views[:-1:8].reshape(6, 32, 2, 32, 2).mean((2, 4))) < 1e-3
    truth = np.pad(cases.ellipsoid_volume((20,) * 3, soft=True), 6)
    assert gap(arrays["reference"].astype(float), truth) < 0.08


def test_seismic(built):
    section = random((410, 720), dtype="f4")
    arrays = built(
        "seismic.npz", lambda path, _: segyio.tools.from_array2D(str(path), section.copy())
    )
    assert gap(arrays["traces"], section[100:400, 300:700]) < 1e-5


def test_relaxation(built):
    times = 0.1 * np.arange(1, 41)
    echoes = np.exp(-times + 2j)

    def write(path, name):
        if name.endswith("csv"):
            return path.write_text("0.1,-5\n0.2,3\n")
        header = "[Sample]\nMass=0.0\n\n[Data]\nX\tY\tReal\tImaginary"
        np.savetxt(
            path, np.c_[times, 0 * times, echoes.real, echoes.imag], header=header, comments=""
        )

    arrays = built("relaxation.npz", write)
    np.testing.assert_allclose(arrays["bunter/times"], [2e-4, 12e-4, 22e-4, 32e-4])
    np.testing.assert_allclose(arrays["bunter/signal"], np.exp(-1000 * arrays["bunter/times"]))
    np.testing.assert_equal(arrays["sandstone/signal"], [-5, 3])


def test_fluorescence(built):
    arrays = built(
        "fluorescence.npz",
        lambda path, name: tifffile.imwrite(path, picture(name, (512, 512)).astype("f4")),
    )
    expected = picture("target_avg400_035_1.tif", (512, 512))[128:-128, 128:-128]
    assert len(arrays) == 10
    np.testing.assert_equal(arrays["035_1/mean"], expected)


def test_dncnn_has_its_batch_norms_folded_in(built, standard_promotion):
    kernel, (scale, bias, mean, var) = {"kernel": random((1, 1, 3, 3))}, abs(random((4, 3)))
    learned, seen = {"scale": scale, "bias": bias}, {"mean": mean, "var": var}
    blocks = [f"ConvBNBlock_{i}" for i in range(4)]
    layers = {name: {"Conv_0": kernel, "BatchNorm_0": learned} for name in blocks}
    stored = {
        "params": layers | {"conv_start": kernel, "conv_end": kernel},
        "batch_stats": {name: {"BatchNorm_0": seen} for name in blocks},
    }
    arrays = built("dncnn.npz", lambda path, _: path.write_bytes(serialization.to_bytes(stored)))
    x, variables = random((5, 3)), {"params": learned, "batch_stats": seen}
    expected = linen.BatchNorm(True).apply(variables, x @ kernel["kernel"][0, 0])
    assert gap(x @ arrays["w2"][0, 0] + arrays["b2"], expected) < 1e-6


def test_more_photographs(built):
    colour = 10, 20, 30
    arrays = built(
        "more-photographs", lambda path, _: Image.new("RGB", (2048, 64), colour).save(path)
    )
    assert len(arrays) == 34
    np.testing.assert_equal(arrays["0c49a5cce349"], np.full((28, 896, 3), colour))


@pytest.mark.parametrize("name", REAL)
def test_the_checksums_are_those_of_the_data_in_use(name):
    outcome = fetch_data.compare(REAL[name], data_file(name))
    assert outcome.matches, outcome.text


def test_the_manual_lists_every_source():
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    assert all(f"| `{name}" in page for name in REAL)
