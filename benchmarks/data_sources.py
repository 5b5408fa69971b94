"""Other people's data: where each file comes from, whom to credit, and what it must hold.

The checksums are those of the copies that the manual's figures used. `fetch_data.py` does the rest.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import data_recipes as recipes
import numpy as np
from data_recipes import Arrays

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


def fingerprint(array: np.ndarray) -> tuple[float, ...]:
    """The norm, then six sums with fixed random signs.

    The root mean square of the change in those sums estimates the norm of a change in the array.
    """
    values = np.stack([array.real, array.imag]).astype(float).ravel()
    seeds = (hashlib.shake_256(f"{i} {array.shape}".encode()) for i in range(6))
    signs = (np.frombuffer(seed.digest(values.size), np.uint8) % 2 * 2.0 - 1 for seed in seeds)
    return float(np.linalg.norm(values)), *(float(row @ values) for row in signs)


def github(repository: str, commit: str, *paths: str) -> tuple[str, ...]:
    return tuple(f"https://raw.githubusercontent.com/{repository}/{commit}/{p}" for p in paths)


CC_BY = "CC BY 4.0, https://creativecommons.org/licenses/by/4.0/"
W2S = "Plugins/Model_validation/N2V_Comparison/test_w2s_random_n2v_default"
CLIC = Path(__file__).with_name("clic.txt").read_text(encoding="utf-8").split()
CLIC_NAMES = tuple(Path(path).name[:12] for path in CLIC)

SOURCES = (
    Source(
        "shake.npz",
        "Levin, Weiss, Durand and Freeman (2009), by way of csdwren/SelfDeblur",
        "None stated",
        github(
            "csdwren/SelfDeblur",
            "c2e505263a2e1818097f1ba33c1cf9e8e6b5f47d",
            *(f"datasets/levin/{name}" for name in recipes.LEVIN),
        ),
        "09e1f9b76670757389d6a82e0f0d991411208cf361adee6cc4768fd112a81a34",
        recipes.shake,
        "PSFs sum to 1, and all but 4 and 8 are turned by 180°. Sharp exposures are moved to fit.",
    ),
    Source(
        "set12.npz",
        "The Set12 test images, from cszn/DnCNN",
        "None stated",
        github("cszn/DnCNN", "master", *(f"testsets/Set12/{i:02}.png" for i in range(1, 13))),
        "009d71969d0fba169ffd9e0b703bb7ae9cf107234d9b8ac8ab4cea006856bace",
        recipes.set12,
    ),
    Source(
        "photographs",
        "The GB82 image set, by Gianni Rosato",
        "CC0",
        github(
            "gianni-rosato/gb82-image-set",
            "77c1a688bed0222afd8c3712c401a38a5ee736b5",
            *(f"jxl/{name}-lossless.jxl" for name in recipes.PHOTOGRAPHS),
        ),
        "e1227d1f295e28fd5ac2280e8363e68089cb3a0a02694c54faede360bff0815e",
        recipes.photographs,
        "21 of the pictures, stored as PNG.",
        recipes.PHOTOGRAPHS,
    ),
    Source(
        "handheld",
        "The photograph is by Köhler, Hirsch, Mohler, Schölkopf and Harmeling (2012), and its PSF "
        "by Wen and others (2021). Both are from FWen/deblur-pmp",
        "For academic use only",
        github(
            "FWen/deblur-pmp",
            "07e65317d5aaf004711fe2341f13f925e00a87c3",
            *(f"BlurryImages/Blurry4_{k}.png" for k in recipes.ROOF_SHAKES),
        )
        + github(
            "FWen/deblur-pmp",
            "1a14a7389bfabc3b7bb26dcbca5df3da5f37639c",
            *(f"results_eccv12/tvmpr_4_{k}_kernel.png" for k in recipes.ROOF_SHAKES),
        )
        + github(
            "FWen/deblur-pmp",
            "d1239ab492b61f3d849d56cfda427b1aaeae68de",
            "results_samples/Blurry4_6_kernel.png",
        ),
        "9eab57ae76ffbee604f2fbcb73ce2d521ca8685dd720eade78e105f7c6440148",
        recipes.roof,
        "One photograph and one PSF are kept.",
        tuple(recipes.ROOF),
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
        recipes.bead,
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
        recipes.sky,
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
        recipes.helsinki,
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
        recipes.brain,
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
        recipes.walnut,
        "Binned by 2, less the level of air. 30 views are kept, with a reconstruction from 240.",
    ),
    Source(
        "seismic.npz",
        "The Penobscot survey's crossline 1155, by way of seg/tutorials",
        "CC BY-SA 3.0",
        github(
            "seg/tutorials",
            "7ed8c094f00962263dfb0bebcfc6c36bf3981a74",
            "1410_Phase/data/penobscot_xl1155.sgy",
        ),
        {
            "traces": (541190.0, 566220.0, 157740.0, -491010.0, -1196600.0, 221200.0, -257630.0),
        },
        recipes.seismic,
        "Traces 100 to 399 and samples 300 to 699 are kept.",
    ),
    Source(
        "relaxation.npz",
        "NMR of two sandstones, from the examples of aris-mav/NMRInversions.jl",
        "MIT",
        github(
            "aris-mav/NMRInversions.jl",
            "80e4108332173d302d238da3ba9efa54515fd0d7",
            "example_data/geospec_txt/CPMG_bunter.txt",
            "example_data/csv/IR_sandstone.csv",
        ),
        {
            "bunter/times": (69.439, -50.338, 14.8, 44.5, 100.25, -221.0, -33.882),
            "bunter/signal": (140640.0, 235860.0, 9055.8, 223760.0, 80804.0, 105980.0, -72507.0),
            "sandstone/times": (0.76899, 0.55474, 0.16101, 0.91059, -1.3372, -1.1127, 0.04752),
            "sandstone/signal": (620.65, 1265.5, 74.055, 51.766, -914.18, -380.31, 42.782),
        },
        recipes.relaxation,
        "The decay is turned to be real, and every tenth echo is kept.",
    ),
    Source(
        "fluorescence.npz",
        "The W2S data set, by way of ND-HowardGroup/Instant-Image-Denoising",
        "The repository is under GPL-3.0",
        github(
            "ND-HowardGroup/Instant-Image-Denoising",
            "075717d8eac563390171afb651e1c6a836476ba0",
            *(
                f"{W2S}/image_{folder}/{kind}_{name}.tif"
                for name, folder in recipes.FRAMES.items()
                for kind in ("input_avg1", "target_avg400")
            ),
        ),
        "00cbc5a569cf7183d9e11b4820450a2e04d9464ca2ed387bb959d8f6632fb83f",
        recipes.fluorescence,
        "The middles of five frames, and of their means, are kept.",
    ),
    Source(
        "dncnn.npz",
        "SCICO's DnCNN of six layers, from lanl/scico-data",
        "BSD-3-Clause",
        github("lanl/scico-data", "main", "flax/dncnn6N.mpk"),
        {
            "w0": (18.199, 23.328, -2.6868, 10.08, -15.726, -13.637, 32.616),
            "w1": (27.169, -13.402, 37.242, 65.781, -56.512, 65.206, -24.864),
            "b1": (8.3462, -0.82391, 0.4911, -4.2693, 14.063, -8.023, -5.3817),
            "w2": (11.165, -13.949, 37.525, 10.254, -0.82152, 6.3543, 2.1072),
            "b2": (12.763, 16.816, 0.29434, -5.0973, -16.571, -7.1638, 0.37005),
            "w3": (13.092, 12.27, 2.5688, 27.58, 9.2153, 7.5624, 9.3335),
            "b3": (11.995, 15.653, -7.3483, -19.436, 3.0619, 13.546, -12.422),
            "w4": (1.2481, -0.58163, 0.4128, -0.46899, -0.66859, 2.0735, -1.4576),
            "b4": (1.0415, -1.1659, -1.0682, 0.82122, -0.28833, -0.79825, 1.4645),
            "w5": (3.7475, -0.60803, 4.101, 9.3936, 2.5293, -9.0592, 0.11778),
        },
        recipes.dncnn,
        "Its batch norms are folded in.",
    ),
    Source(
        "more-photographs",
        "CLIC 2025, by way of imazen/codec-corpus",
        "Unsplash License",
        tuple(f"https://raw.githubusercontent.com/imazen/codec-corpus/{path}" for path in CLIC),
        "ff8ceebde67c5d9988d9dbbff0391283758f151caab2c0e6f15f0909adb89234",
        functools.partial(recipes.shrunk, CLIC_NAMES),
        "34 of the photographs, shrunk to 896 pixels.",
        CLIC_NAMES,
    ),
)

# What the project reads too, but the script does not build.
LEFT_OUT = {
    "satellite.npz": "IR Tools computes its speckle PSF in MATLAB, and no download is known",
    "handheld/tower.png and its PSF": "which sample it is, and any crop, is not recorded",
}
