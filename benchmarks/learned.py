"""The two pretrained priors beside `TV`, on pictures and scans that they were not trained on."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cases
import numpy as np
import scipy.optimize
from common import error_of, seconds, table
from helpers import data_file
from skimage import data, transform

import jflex

NETWORK, EXPERTS = jflex.Denoiser.pretrained(), jflex.FieldOfExperts.pretrained()


def denoised(truth: np.ndarray, sigma: float, seed: int) -> tuple[float, ...]:
    """The PSNR of both priors with nothing given, and of TV at this picture's best λ."""
    b = (truth + sigma * np.random.default_rng(seed).standard_normal(truth.shape)).astype("f4")

    def psnr(**options: Any) -> float:
        x = jflex.solve(jflex.Blur(np.ones((1, 1)), b.shape), b, **options).x
        return -10 * np.log10(np.mean((np.asarray(x) - truth) ** 2))

    best = scipy.optimize.minimize_scalar(
        lambda t: -psnr(prior=jflex.TV(), lam=sigma * 2**t, max_steps=30),
        bounds=(-0.5, 1.5),
        options={"xatol": 0.1},
    )
    return psnr(prior=NETWORK), psnr(prior=EXPERTS), -best.fun


def denoising() -> str:
    pictures = [picture / 255 for picture in np.load(data_file("set12.npz")).values()]

    def row(sigma: int) -> tuple[str, ...]:
        scores = np.array([denoised(x, sigma / 255, seed) for seed, x in enumerate(pictures)])
        return str(sigma), *(f"{s:.2f} dB" for s in scores.mean(0))

    return table(("σ", "the network", "the experts", "`TV` at its best λ"), map(row, (15, 25, 50)))


def blurs() -> str:
    def solved(prior: jflex.Prior, b: np.ndarray, psf: np.ndarray) -> jflex.Solution:
        return jflex.solve(jflex.Blur(psf, b.shape, boundary="periodic"), b, prior=prior)

    def cell(noise: float, way: Callable[..., jflex.Solution]) -> str:
        scores = [score(way(b, psf).x) for b, psf, score in cases.standard_blurs(noise)]
        return f"{np.mean(scores):.2f} dB"

    priors = NETWORK, jflex.Denoiser(cases.dncnn()), jflex.TV()
    ways = [functools.partial(solved, prior) for prior in priors]
    ways.append(functools.partial(jflex.deblur, boundary="periodic"))
    rows = ((noise, *(cell(noise, way) for way in ways)) for noise in (0.01, 0.03))
    return table(("noise", "the network", "DnCNN", "`TV`", "`deblur`"), rows)


def scan(picture: np.ndarray) -> tuple[jflex.Operator, Any, Callable]:
    """60 views with 1% noise, projected from a grid three times as fine."""
    fine, angles = transform.resize(picture, (384, 384)).astype("f4"), np.arange(60) * np.pi / 60
    rays = jflex.ParallelBeam(fine.shape, angles, detectors=546)(fine).reshape(60, 182, 3)
    truth = fine.reshape(128, 3, 128, 3).mean((1, 3))
    A = jflex.ParallelBeam(truth.shape, angles, detectors=182)
    return A, jflex.problems.add_noise(rays.mean(2) / 3, 0.01)[0], lambda x: error_of(x, truth)


def noisy(truth: np.ndarray) -> tuple[jflex.Operator, Any, Callable]:
    b = (truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)).astype("f4")
    return jflex.Blur(np.ones((1, 1)), b.shape), b, lambda x: error_of(x, truth)


def other_problems() -> Iterator[tuple]:
    kspace, mask, coils, score = cases.brain()
    yield "MRI of a brain", jflex.Fourier(mask, coils=coils), kspace, score
    yield "CT of a photograph", *scan(data.camera())
    yield "CT of the Shepp-Logan phantom", *scan(jflex.problems.shepp_logan(384))
    yield "Denoising a colour photograph", *noisy(transform.resize(data.astronaut(), (192, 192)))
    greys = [transform.resize(p(), (192, 192)) for p in (data.camera, data.coins, data.page)]
    yield "Denoising three unrelated channels", *noisy(np.dstack(greys))


def others() -> str:
    def cell(A: jflex.Operator, b: Any, score: Callable, prior: jflex.Prior) -> str:
        run = functools.partial(jflex.solve, A, b, prior=prior)
        return f"{score(run().x):.4f}, {seconds(run):.1f} s"

    rows = (
        (name, *(cell(*p, prior) for prior in (NETWORK, EXPERTS, jflex.TV())))
        for name, *p in other_problems()
    )
    return table(("", "the network", "the experts", "`TV`"), rows)
