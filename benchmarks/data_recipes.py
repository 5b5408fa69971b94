"""How each of other people's files is made from its downloads. `data_sources.py` lists them."""

import hashlib
import io
import zipfile
from pathlib import Path

import imagecodecs
import numpy as np
import scipy.io
import segyio
import tifffile
from flax import serialization
from PIL import Image
from scipy import ndimage, signal

Arrays = dict[str, np.ndarray]


def digest(arrays: Arrays) -> str:
    """The SHA-256 of names, types, shapes and values, however they are stored or compressed."""
    total = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        total.update(f"{name} {array.dtype.name} {array.shape}\n".encode())
        total.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()


def pixels(path: Path, mode: str = "L") -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert(mode))


# The (rows, columns) by which a scene's sharp exposure is rolled to fit each of its 8 photographs.
SHIFTS = {
    1: ((0, 1), (0, -3), (1, -1), (-1, 3), (0, 0), (-4, 5), (-2, 3), (-2, 2)),
    2: ((1, -1), (1, -5), (2, -3), (-2, 1), (0, -2), (-2, 3), (-3, 2), (-2, 2)),
}
LEVIN = (
    *(f"gt/im{scene}.png" for scene in SHIFTS),
    *(f"gt/kernel{k}.png" for k in range(1, 9)),
    *(f"im{scene}_kernel{k}_img.png" for scene in SHIFTS for k in range(1, 9)),
)


def shake(*paths: Path) -> Arrays:
    files, arrays = dict(zip(LEVIN, map(pixels, paths), strict=True)), {}
    for scene, shifts in SHIFTS.items():
        for k, shift in enumerate(shifts, 1):
            psf = np.rot90(files[f"gt/kernel{k}.png"], 0 if k in (4, 8) else 2)
            arrays[f"{scene}_{k}/sharp"] = np.roll(files[f"gt/im{scene}.png"], shift, (0, 1))
            arrays[f"{scene}_{k}/blurred"] = files[f"im{scene}_kernel{k}_img.png"]
            arrays[f"{scene}_{k}/psf"] = (psf / psf.sum()).astype("f4")
    return arrays


def set12(*paths: Path) -> Arrays:
    return {f"{i:02}": pixels(path) for i, path in enumerate(paths, 1)}


PHOTOGRAPHS = (
    *("baby", "bulb", "city", "dog", "flowers", "girl", "grass", "guitar", "haze", "mies", "night"),
    *("nyc", "path", "pixel", "prudential", "rain", "reflect", "sand", "sumac", "sunset", "waves"),
)


def photographs(*paths: Path) -> Arrays:
    decoded = (imagecodecs.jpegxl_decode(path.read_bytes())[..., :3] for path in paths)
    return dict(zip(PHOTOGRAPHS, decoded, strict=True))


# Köhler's roof was taken with 12 shakes, and these have a published PSF of 41². It is not recorded
# which of them the figures used, so the picture and the PSF are picked by their digests.
ROOF_SHAKES = (1, 2, 5, 6, 7, 12)
ROOF = {
    "roof": "743a91218cbb9fef01ab0f4188a8f80be4bc037b7d7e282a833462034604a1a0",
    "roof.psf": "185070727675e788ac32a9cb8971df467069c50cbd1b022bc13cf9210df2e0da",
}


def roof(*paths: Path) -> Arrays:
    return {
        "roof": picked("roof", [pixels(path, "RGB") for path in paths]),
        "roof.psf": picked("roof.psf", [pixels(path) for path in paths]),
    }


def picked(name: str, candidates: list[np.ndarray]) -> np.ndarray:
    for candidate in candidates:
        if digest({name: candidate}) == ROOF[name]:
            return candidate
    raise ValueError(f"none of the {len(candidates)} downloads is {name}.png")


def bead(stack: Path, psf: Path) -> Arrays:
    return {"stack": tifffile.imread(stack).astype("f4"), "psf": tifffile.imread(psf).astype("f4")}


def sky(path: Path) -> Arrays:
    with np.load(path) as file:
        return {name: file[name] for name in ("images", "psfs", "variance")}


def helsinki(path: Path) -> Arrays:
    arrays = {}
    for name in "ta", "tb", "tc", "td", "solid_disc":
        scan = zipped_matlab(path, f"htc2022_{name}_full.mat")["CtDataFull"]
        solid = zipped_matlab(path, f"htc2022_{name}_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
        arrays[f"{name}/sinogram"] = scan["sinogram"].astype("f4")
        arrays[f"{name}/solid"] = solid.astype(bool)
        arrays["degrees"] = scan["parameters"]["angles"].astype(float)
    return arrays


def zipped_matlab(path: Path, name: str) -> dict:
    """The variables of the .mat file of this name, in whichever of the archive's folders it is."""
    with zipfile.ZipFile(path) as archive:
        members = {Path(member).name: member for member in archive.namelist()}
        return scipy.io.loadmat(io.BytesIO(archive.read(members[name])), simplify_cells=True)


def brain(full: Path, undersampled: Path) -> Arrays:
    # A .cfl file is bare complex64, with the first axis running fastest.
    kspace = np.fromfile(full, "<c8").reshape((230, 180, 8), order="F").transpose(2, 0, 1)
    kspace = kspace / np.abs(np.fft.ifft2(kspace, norm="ortho")).max()
    mask = np.load(undersampled).any(axis=0)
    mask = mask if mask.shape == kspace.shape[1:] else mask.T
    return {"kspace": kspace, "coils": coil_maps(kspace), "mask": mask}


def coil_maps(kspace: np.ndarray) -> np.ndarray:
    from sigpy.mri.app import EspiritCalib  # slow to import, and only this file needs it

    return EspiritCalib(kspace, calib_width=20, show_pbar=False).run()


def walnut(path: Path) -> Arrays:
    with np.load(path) as file:
        # The last view repeats the first, and the angles run the other way than `ConeBeam`'s.
        views, angles = file["sinogram"][:-1].astype("f4"), -file["angles"][:-1]
    count, rows, columns = views.shape
    views = views.reshape(count, rows // 2, 2, columns // 2, 2).mean((2, 4))
    air = np.concatenate([views[..., :6], views[..., -6:]], axis=2)
    views -= air.mean((1, 2), keepdims=True)
    # The source is 553.74 mm from the detector, whose pixels are now 0.8 mm wide.
    reference = fdk(views, angles, distance=553.74 / 0.8)
    return {
        "projections": views[::8].astype("f2"),
        "angles": angles[::8],
        "reference": reference.astype("f2"),
    }


def fdk(views: np.ndarray, angles: np.ndarray, distance: float) -> np.ndarray:
    """Feldkamp, Davis and Kress's reconstruction from square views over a full turn.

    A voxel is a pixel as seen at the axis, and `distance` is from there to the source, in voxels.
    The result is zero outside a cylinder that every view sees whole.
    """
    n = views.shape[-1]
    middle, lags = (n - 1) / 2, np.arange(1 - n, n)
    t = np.arange(n) - middle
    ramp = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(abs(lags), 1)) ** 2)
    cosines = distance / np.hypot(distance, np.hypot(t, t[:, None]))
    z, y, x = np.meshgrid(t, -t, t, indexing="ij")
    inside = (np.hypot(x, y) < n * 60 / 128) & (abs(z) < n * 52 / 128)
    z, y, x, total = z[inside], y[inside], x[inside], np.zeros(inside.sum())
    for view, cos, sin in zip(views, np.cos(angles), np.sin(angles), strict=True):
        filtered = signal.fftconvolve(view * cosines, ramp[None], "same")
        zoom = distance / (distance + y * cos - x * sin)
        places = middle + zoom * z, middle + zoom * (x * cos + y * sin)
        total += zoom**2 * ndimage.map_coordinates(filtered, places, order=1)
    volume = np.zeros(inside.shape)
    volume[inside] = total * np.pi / len(views)
    return volume


def seismic(path: Path) -> Arrays:
    with segyio.open(path, ignore_geometry=True) as file:
        return {"traces": file.trace.raw[100:400][:, 300:700]}


def relaxation(decay: Path, recovery: Path) -> Arrays:
    """The decay is a table of milliseconds, a spare column, and the echo's two parts."""
    lines = decay.read_text(encoding="utf-8").partition("[Data]")[2].splitlines()
    milliseconds, _, real, imaginary = np.loadtxt(lines, skiprows=2).T
    echoes = real + 1j * imaginary
    phased = (echoes * np.exp(-1j * np.angle(echoes.sum()))).real
    times, recovered = np.loadtxt(recovery, delimiter=",").T
    bunter = {"bunter/times": milliseconds[1::10] / 1000, "bunter/signal": phased[1::10]}
    return bunter | {"sandstone/times": times, "sandstone/signal": recovered}


FRAMES = {"020_1": 59, "031_2": 93, "035_1": 104, "044_0": 130, "049_0": 145}  # and their folders


def fluorescence(*paths: Path) -> Arrays:
    names = (f"{name}/{part}" for name in FRAMES for part in ("frame", "mean"))
    middles = (tifffile.imread(path)[128:384, 128:384] for path in paths)
    return {k: a.round().clip(0, 255).astype("u1") for k, a in zip(names, middles, strict=True)}


def dncnn(path: Path) -> Arrays:
    """Each batch norm is folded into the convolution before it."""
    stored = serialization.msgpack_restore(path.read_bytes())
    layers = stored["params"]
    arrays = {"w0": layers["conv_start"]["kernel"], "w5": layers["conv_end"]["kernel"][..., :1]}
    for i in range(4):
        name = f"ConvBNBlock_{i}"
        learned, seen = (part[name]["BatchNorm_0"] for part in (layers, stored["batch_stats"]))
        gain = learned["scale"] / np.sqrt(seen["var"] + 1e-5)
        arrays[f"w{i + 1}"] = layers[name]["Conv_0"]["kernel"] * gain
        arrays[f"b{i + 1}"] = learned["bias"] - seen["mean"] * gain
    return arrays | {"b0": np.zeros_like(gain)}


def shrunk(names: tuple[str, ...], *paths: Path) -> Arrays:
    pictures = [Image.fromarray(pixels(path, "RGB")) for path in paths]
    for picture in pictures:
        picture.thumbnail((896, 896), Image.Resampling.LANCZOS)
    return dict(zip(names, map(np.asarray, pictures), strict=True))
