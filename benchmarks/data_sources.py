"""Other people's data: where each file comes from, whom to credit, and how it is prepared.

The checksums are those of the copies that the manual's figures used. `fetch_data.py` does the rest.
"""

import hashlib
import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import scipy.io
import tifffile
from PIL import Image
from scipy import ndimage, signal

Arrays = dict[str, np.ndarray]
Fingerprints = dict[str, tuple[float, ...]]


class Source(NamedTuple):
    """One entry of the folder: a download as it is, an .npz file, or a folder of pictures."""

    name: str
    credit: str
    licence: str
    urls: tuple[str, ...]
    # The SHA-256 of a download that is kept as it is. Else the `digest` of the prepared arrays, or
    # a `fingerprint` of each where rounding differs between machines.
    expected: str | Fingerprints
    prepare: Callable[..., Arrays] | None = None  # takes a path for each URL
    changes: str = "None."
    pictures: tuple[str, ...] = ()  # a folder's PNG files, less their ending


def digest(arrays: Arrays) -> str:
    """The SHA-256 of names, types, shapes and values, however they are stored or compressed."""
    total = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        total.update(f"{name} {array.dtype.name} {array.shape}\n".encode())
        total.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()


def fingerprint(array: np.ndarray) -> tuple[float, ...]:
    """The norm, then six sums with fixed random signs.

    The root mean square of the change in those sums estimates the norm of a change in the array.
    """
    values = np.stack([array.real, array.imag]).astype(float).ravel()
    seeds = (hashlib.shake_256(f"{i} {array.shape}".encode()) for i in range(6))
    signs = (np.frombuffer(seed.digest(values.size), np.uint8) % 2 * 2.0 - 1 for seed in seeds)
    return float(np.linalg.norm(values)), *(float(row @ values) for row in signs)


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


def github(repository: str, commit: str, *paths: str) -> tuple[str, ...]:
    return tuple(f"https://raw.githubusercontent.com/{repository}/{commit}/{p}" for p in paths)


CC_BY = "CC BY 4.0, https://creativecommons.org/licenses/by/4.0/"

SOURCES = (
    Source(
        "shake.npz",
        "Levin, Weiss, Durand and Freeman (2009), by way of csdwren/SelfDeblur",
        "None stated",
        github(
            "csdwren/SelfDeblur",
            "c2e505263a2e1818097f1ba33c1cf9e8e6b5f47d",
            *(f"datasets/levin/{name}" for name in LEVIN),
        ),
        "09e1f9b76670757389d6a82e0f0d991411208cf361adee6cc4768fd112a81a34",
        shake,
        "PSFs sum to 1, and all but 4 and 8 are turned by 180°. Sharp exposures are moved to fit.",
    ),
    Source(
        "set12.npz",
        "The Set12 test images, from cszn/DnCNN",
        "None stated",
        github("cszn/DnCNN", "master", *(f"testsets/Set12/{i:02}.png" for i in range(1, 13))),
        "009d71969d0fba169ffd9e0b703bb7ae9cf107234d9b8ac8ab4cea006856bace",
        set12,
    ),
    Source(
        "photographs",
        "The GB82 image set, by Gianni Rosato",
        "CC0",
        github(
            "gianni-rosato/gb82-image-set",
            "77c1a688bed0222afd8c3712c401a38a5ee736b5",
            *(f"jxl/{name}-lossless.jxl" for name in PHOTOGRAPHS),
        ),
        "e1227d1f295e28fd5ac2280e8363e68089cb3a0a02694c54faede360bff0815e",
        photographs,
        "21 of the pictures, stored as PNG.",
        PHOTOGRAPHS,
    ),
    Source(
        "handheld",
        "The photograph is by Köhler, Hirsch, Mohler, Schölkopf and Harmeling (2012), and its PSF "
        "by Wen and others (2021). Both are from FWen/deblur-pmp",
        "For academic use only",
        github(
            "FWen/deblur-pmp",
            "07e65317d5aaf004711fe2341f13f925e00a87c3",
            *(f"BlurryImages/Blurry4_{k}.png" for k in ROOF_SHAKES),
        )
        + github(
            "FWen/deblur-pmp",
            "1a14a7389bfabc3b7bb26dcbca5df3da5f37639c",
            *(f"results_eccv12/tvmpr_4_{k}_kernel.png" for k in ROOF_SHAKES),
        )
        + github(
            "FWen/deblur-pmp",
            "d1239ab492b61f3d849d56cfda427b1aaeae68de",
            "results_samples/Blurry4_6_kernel.png",
        ),
        "9eab57ae76ffbee604f2fbcb73ce2d521ca8685dd720eade78e105f7c6440148",
        roof,
        "One photograph and one PSF are kept.",
        tuple(ROOF),
    ),
    Source(
        "nucleus.tif",
        "The demo of elgw/deconwolf",
        "The repository is under GPL-3.0",
        github("elgw/deconwolf", "fa528d4023dca95858a29224d1fe257e8cbd629f", "demo/dapi_001.tif"),
        "2e02e2fe0fb2d3e43a78b4fd2e12bdd56e0ae70ec2d985c34c4ca68333a2d6fc",
    ),
    Source(
        "bead.npz",
        "EPFL's hollow fluorescent bead, as reduced in hammerlab/flowdec",
        "The repository is under Apache-2.0",
        github(
            "hammerlab/flowdec",
            "e87beafaee4ae6729879a37755167ca1d75f3d56",
            *(f"python/flowdec/datasets/bead-25pct/{name}.tif" for name in ("data", "kernel")),
        ),
        "e69837d423f2ef31dcc41bb07ca025a0f19f4383df9d5644b24a6f9ff6709ade",
        bead,
    ),
    Source(
        "sky.npz",
        "Subaru's Hyper Suprime-Cam, by way of pmelchior/scarlet",
        "The repository is under MIT",
        github(
            "pmelchior/scarlet",
            "49ceb85b3890701a10e3e5de2a8f2d8469859dc2",
            "data/hsc_cosmos_35.npz",
        ),
        "b1af68a46365320cadaf6b6ca35cced37422963022a2faadc8b3a0457f694b5a",
        sky,
        "Only the images, PSFs and variances are kept.",
    ),
    Source(
        "tooth.h5",
        "TomoPy. Copyright UChicago Argonne, LLC",
        "TomoPy's BSD licence, in https://github.com/tomopy/tomopy",
        github("tomopy/tomopy", "1fbed701748a55eadaa25b26b7d405f28decf249", "tomopy/data/tooth.h5"),
        "ab1d9bd073b7fb1beae4defa991c2a2626605c5cf1f4be0d0203656bc47b6489",
    ),
    Source(
        "helsinki.npz",
        "Meaney, Silva de Moura, Juvonen and Siltanen: Helsinki Tomography Challenge 2022, "
        "https://doi.org/10.5281/zenodo.8041800",
        CC_BY,
        ("https://zenodo.org/records/8041800/files/htc2022_teaching_data.zip",),
        "748cdc5d2ea1278f7e56f93781ac2466562e6ef281c271b30e55f36a159945a8",
        helsinki,
        "Only the sinograms, as float32, their angles and the segmentations are kept.",
    ),
    Source(
        "brain.npz",
        "The scan is from mikgroup/espirit-matlab-examples, and the mask from "
        "mikgroup/sigpy-mri-tutorial",
        "None stated for the scan",
        github(
            "mikgroup/espirit-matlab-examples",
            "1d69c623746f4907f4b2e314cd965da4e299fd05",
            "data/full.cfl",
        )
        + github(
            "mikgroup/sigpy-mri-tutorial",
            "7551de0e05eac7ad28b0713bfe6110e0b8e71bc9",
            "data/cartesian_ksp.npy",
        ),
        {
            "kspace": (68.289, 54.716, -22.075, 37.191, -52.253, 42.0, 123.07),
            "coils": (171.12, 56.391, -3.8673, 39.649, -231.68, -48.145, -6.7465),
            "mask": (71.75, 36.0, 140.0, -74.0, 44.0, -60.0, -30.0),
        },
        brain,
        "Scaled so that the brightest coil's image peaks at 1. SigPy's ESPIRiT adds coil maps.",
    ),
    Source(
        "walnut.npz",
        "Alexander Meaney (2022), https://doi.org/10.5281/zenodo.6986012, as prepared in "
        "sypsyp97/diffct",
        CC_BY,
        github(
            "sypsyp97/diffct",
            "36b20323709b8e26e59771ff24641e43a799d933",
            "examples/data/walnut_cone.npz",
        ),
        {
            "projections": (291.95, 318.43, -190.92, 134.86, -87.777, -32.851, 34.1),
            "angles": (19.372, -17.383, 15.289, -43.773, -21.153, -19.059, -23.248),
            "reference": (7.4171, 2.6393, -7.7252, -3.4053, -4.4837, 4.959, -12.397),
        },
        walnut,
        "Binned by 2, less the level of air. 30 views are kept, with a reconstruction from 240.",
    ),
)

# What the project reads too, but the script does not build.
LEFT_OUT = {
    "satellite.npz": "IR Tools computes its speckle PSF in MATLAB, and no download is known",
    "handheld/tower.png and its PSF": "which sample it is, and any crop, is not recorded",
    "fluorescence.npz": "docs/data.md says which frames it holds",
    "seismic.npz": "docs/data.md says which part of seg/tutorials-2014 it holds",
    "relaxation.npz": "docs/data.md says which examples of aris-mav/NMRInversions.jl it holds",
}
