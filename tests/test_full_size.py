"""The errors that the paper and the manual state, on problems of full size."""

import sys

import cases
import h5py
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
from helpers import data_file, gap, random, run_python

import jflex
from jflex import FLSQR, MMGKS, TV, Discrepancy, Lp, Wavelet, problems

pytestmark = [pytest.mark.slow, pytest.mark.full_size]
EXPERTS = jflex.FieldOfExperts.pretrained()


def example(name):
    """The problem, and its ℓ1 prior."""
    if name == "camera":
        return problems.defocus(), Lp(1, transform=Wavelet(levels=3))
    if name == "CT":
        return problems.tomography(), Lp(1, transform=Wavelet(levels=4))
    data = np.load(data_file("satellite.npz"))
    A, x = jflex.Blur(data["psf"], (256, 256)), data["image"].astype(float)
    b, noise_norm = problems.add_noise(A(x), 0.05)
    return problems.Example(A, b, x, noise_norm), Lp(1)


def errors(E, dtype, **options):
    solution = jflex.solve(E.A, E.b.astype(dtype), x_true=E.x_true, **options)
    return np.asarray(solution.history.error)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [("satellite", (0.261, 0.278, 0.286)), ("camera", (0.0694, 0.0719, 0.0716))],
)
def test_deblurring(name, expected, dtype):
    E, prior = example(name)
    rule = Discrepancy(E.noise_norm)
    found = (
        errors(E, dtype, prior=prior, lam=0, stop=None).min(),
        errors(E, dtype, prior=prior, method=FLSQR(hybrid="I"), lam=rule, stop=None).min(),
        errors(E, dtype, prior=prior, lam=rule)[-1],
    )
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_the_papers_third_experiment():
    E, prior = example("CT")
    found = errors(
        E, "f8", prior=prior, method=FLSQR(hybrid="I"), lam=Discrepancy(E.noise_norm), stop=None
    )
    assert found.min() == pytest.approx(0.1626, abs=0.005)
    assert abs(found.argmin() + 1 - 28) <= 4


@pytest.mark.parametrize(
    ("name", "prior", "step", "bound"),
    [
        ("CT", None, 200, 0.085),
        ("CT", TV(), 80, 0.053),
        ("CT", TV(0.5), 200, 0.02),
        ("camera", TV(), 200, 0.061),
        ("satellite", TV(), 200, 0.225),
    ],
)
def test_mmgks(name, prior, step, bound):
    E, l1 = example(name)
    options = {
        "prior": prior or l1,
        "method": MMGKS(),
        "lam": Discrepancy(E.noise_norm, safety=1.0),
        "max_steps": 200,
    }
    found = errors(E, "f4", stop=None, **options)
    assert found[step - 1] <= bound
    if prior is not None and prior.p == 1:
        assert errors(E, "f4", **options)[-1] <= 1.1 * found[-1]


@pytest.mark.parametrize(("name", "p", "bound"), [("satellite", 1, 0.21), ("CT", 0.5, 0.016)])
def test_bounds(name, p, bound):
    E, _ = example(name)
    options = {"prior": TV(p), "lam": Discrepancy(E.noise_norm, safety=1.0), "max_steps": 200}
    assert errors(E, "f4", method=MMGKS(), bounds=(0, None), **options)[-1] <= bound


def test_a_star_field():
    counts, psf, score = cases.stars()
    options = {"noise": jflex.Poisson(background=2), "bounds": (0, None), "max_steps": 300}
    assert score(jflex.solve(jflex.Blur(psf, counts.shape), counts, lam=0.01, **options).x) <= 0.045


def test_the_tooth_predicts_its_unused_projections():
    with h5py.File(data_file("tooth.h5")) as file:
        counts, dark, white = (
            file[f"exchange/data{kind}"][:, 0] for kind in ("", "_dark", "_white")
        )
        angles = np.deg2rad(file["exchange/theta"][:])
    sinogram = -np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    sinogram, used = sinogram.reshape(181, 320, 2).mean(2), np.arange(181) % 6 == 0
    A, rest = (
        jflex.ParallelBeam((256, 256), angles[rows], detectors=320, center=147.85)
        for rows in (used, ~used)
    )
    found = jflex.solve(A, sinogram[used], prior=TV())
    assert gap(rest(found.x), sinogram[~used]) < 0.02 and found.status != jflex.Status.POOR_FIT


@pytest.mark.parametrize("counts", [False, True])
def test_a_measured_stack_keeps_its_detail_and_shows_no_trace_of_the_search(counts):
    stack, psf, voxel = cases.nucleus()
    options = {"noise": jflex.Poisson(), "prior": TV(spacing=voxel)} if counts else {}
    found = jflex.deblur(stack, psf, **options)
    x, middle = np.asarray(found.x), np.s_[18:22, 60:150, 25:75]
    assert found.status == jflex.Status.CONVERGED and x.min() >= 0

    def detail(u):
        u = u.astype(float)
        return (scipy.ndimage.gaussian_filter(u, 1) - scipy.ndimage.gaussian_filter(u, 2))[middle]

    assert gap(detail(scipy.signal.fftconvolve(x, psf, "same")), detail(stack)) < 0.3
    rows = x[18:22].mean((0, 2))
    held_out = np.add.outer([80, 112, 144], [0, 1, 2])
    np.testing.assert_allclose(
        2 * rows[held_out], rows[held_out - 3] + rows[held_out + 3], rtol=0.1
    )


def test_a_measured_sky_keeps_its_flux():
    arrays = np.load(data_file("sky.npz"))
    found = jflex.deblur(arrays["images"], arrays["psfs"], channel_axis=0)
    np.testing.assert_allclose(found.x.sum((1, 2)), arrays["images"].sum((1, 2)), rtol=0.04)
    assert (found.x.min((1, 2)) > -3 * np.sqrt(np.median(arrays["variance"], (1, 2)))).all()
    assert found.status == jflex.Status.CONVERGED


def test_limited_angle_scans():
    scores = []
    for name in ("ta", "tb", "tc", "td"):
        sinogram, geometry, upper, score = cases.helsinki(name)
        options = {"prior": TV(), "bounds": (0, upper), "max_steps": 300}
        found = jflex.solve(jflex.FanBeam(**geometry), sinogram, **options)
        assert found.status != jflex.Status.POOR_FIT
        scores.append(score(found.x))
    assert np.mean(scores) >= 0.92


@pytest.mark.parametrize(
    ("prior", "bound"), [(TV(), 0.063), (EXPERTS, 0.055)], ids=["TV", "experts"]
)
def test_a_brain_from_eight_coils(prior, bound):
    kspace, mask, coils, score = cases.brain()
    found = jflex.solve(jflex.Fourier(mask, coils=coils), kspace, prior=prior)
    assert score(found.x) <= bound and found.status == jflex.Status.CONVERGED


def test_the_experts_beat_tv_on_a_scan_of_a_photograph():
    fine, angles = skimage.data.astronaut()[:384, :384, 1] / 255, np.arange(60) * np.pi / 60
    rays = jflex.ParallelBeam(fine.shape, angles, detectors=546)(fine).reshape(60, 182, 3)
    b, truth = problems.add_noise(rays.mean(2) / 3, 0.01)[0], fine.reshape(128, 3, 128, 3)
    A = jflex.ParallelBeam((128, 128), angles, detectors=182)
    ours, tv = (jflex.solve(A, b.astype("f4"), prior=prior).x for prior in (EXPERTS, TV()))
    assert gap(ours, truth.mean((1, 3))) < 0.95 * gap(tv, truth.mean((1, 3)))


def test_the_experts_denoise_set12():
    scores = []
    for seed, x in enumerate(np.load(data_file("set12.npz")).values()):
        b = (x + 25 * random(x.shape, seed)).astype("f4")
        found = jflex.solve(jflex.Blur([[1]], x.shape), b, prior=EXPERTS).x
        scores.append(10 * np.log10(255**2 / np.mean((np.asarray(found) - x) ** 2)))
    assert np.mean(scores) >= 29.55


def test_the_bead_is_a_hollow_shell():
    data = np.load(data_file("bead.npz"))
    stack, noise = data["stack"].astype("f4"), jflex.Poisson(background=200)
    x = np.asarray(
        jflex.deblur(
            stack, data["psf"], noise=noise, bounds=(0, None), boundary="periodic", lam=1e-4
        ).x
    )
    depth = x.max((1, 2)).argmax()
    middle = np.array(scipy.ndimage.center_of_mass(x[depth] > x.max() / 4))
    radius = np.linalg.norm(np.indices(x[depth].shape).T - middle, axis=-1).T
    profile = scipy.ndimage.mean(x[depth], radius.astype(int), np.arange(12))
    assert x.min() >= 0 and profile[0] < 0.25 * profile.max()


LARGE = """
import jflex, numpy as np
E = jflex.problems.tomography(1024, views=180)
prior = jflex.Lp(1, transform=jflex.Wavelet(levels=4))
rule = jflex.Discrepancy(E.noise_norm)
s = jflex.solve(E.A, E.b, prior=prior, lam=rule, stop=None, max_steps=30, x_true=E.x_true)
print(s.steps, s.history.error[-1], open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_megapixel_scan_fits_in_2_gb():
    steps, error, kilobytes = map(float, run_python("-c", LARGE, XLA_FLAGS="").split())
    assert steps == 30 and error < 0.3 and 1024 * kilobytes < 2e9


VOLUME = """
import jflex, numpy as np
x = np.linspace(0.5, 1, 64, dtype="f4")[:, None, None] * jflex.problems.shepp_logan().astype("f4")
A = jflex.FanBeam(x.shape, np.arange(90) * np.pi / 45, source_distance=800, detector_distance=0)
s = jflex.solve(A, A(x), prior=jflex.TV(), lam=1, max_steps=8, x_true=x)
print(s.history.error[-1], open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_volume_fits_in_3_gb():
    error, kilobytes = map(float, run_python("-c", VOLUME, XLA_FLAGS="").split())
    assert error < 0.3 and 1024 * kilobytes < 3e9
