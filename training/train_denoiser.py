"""Train the network of `Denoiser.pretrained()`: first on white noise, then through `jflex.solve`.

    python training/train_denoiser.py FOLDER [FOLDER ...] --out network.npz

The same command resumes a run that was stopped, from the checkpoint beside the result.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import checkpoints
import equinox as eqx
import exercises
import jax
import jax.numpy as jnp
import numpy as np
import optax
import workers
from patches import read_pictures
from scenes import Scenes
from tqdm.auto import tqdm

import jflex
from jflex.priors.denoising.network import Network
from jflex.priors.denoising.unet import SHAPES, Weights

SAVE_EVERY = 200  # updates
WARM_UP, SOLVING_RATE = 50, 8e-4  # updates; and the rate to which the white noise's falls
SHARE = 0.25  # the weight of one exercise beside the white noise
# Of white noise, in an update. XLA differentiates a convolution far faster for a power of two.
PATCHES, SIDE = {"grey": 16, "colour": 4, "complex": 2}, 48
# The kinds of exercise take turns. Each has its passes, and how many of it make an update.
TURNS = [
    *[(exercises.blurred, 6, 4), (exercises.scanned, 10, 2)],
    *[(exercises.blurred, 6, 4), (exercises.in_k_space, 10, 2)],
    *[(exercises.blurred, 6, 4), (exercises.scanned, 10, 2)],
    *[(exercises.blurred_in_colour, 6, 2), (exercises.masked, 8, 2)],
    *[(exercises.blurred, 6, 4), (exercises.in_k_space, 10, 2)],
]
_ENDS = ("head", "level", "tail")

# Muon (Jordan and others, 2024) gives each layer a step whose singular values are all alike.
# Adam serves the layers that touch the picture.
OPTIMISER = optax.chain(
    optax.clip_by_global_norm(5.0),
    optax.contrib.muon(
        1.0,
        weight_decay=0.02,
        adam_learning_rate=0.4,
        muon_weight_dimension_numbers={
            name: None if name in _ENDS else optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
            for name in SHAPES
        },
    ),
)


def first_weights(rng: np.random.Generator) -> Weights:
    """Random, and small wherever a branch rejoins, so that the network starts near the identity."""

    def drawn(name: str, shape: tuple[int, ...]) -> jax.Array:
        size = 0.1 if name.endswith(("_out", "up", "tail")) else 1
        return jnp.asarray(size * rng.standard_normal(shape) / np.prod(shape[:-1]) ** 0.5, "f4")

    return {name: drawn(name, shape) for name, shape in SHAPES.items()}


def noisy_patches(
    rng: np.random.Generator, scenes: Scenes, kind: str, count: int
) -> tuple[np.ndarray, ...]:
    """Clean patches, noisy ones and their σ, which is spread evenly in its square root."""
    clean = np.stack([scenes.draw(rng, SIDE, kind) for _ in range(count)])
    sigma = (0.07 + 0.45 * (np.arange(count) + rng.random(count)) / count) ** 2
    real, imaginary = rng.standard_normal((2, *clean.shape), "f4")
    noise = (real + 1j * imaginary) / 2**0.5 if kind == "complex" else real
    dtype = "c8" if kind == "complex" else "f4"
    return clean.astype(dtype), (clean + (sigma * noise.T).T).astype(dtype), sigma.astype("f4")


def material(scenes: Scenes, options: argparse.Namespace, number: int) -> tuple[list, Any]:
    """For this update, the noisy patches; and the exercises with their passes, or None."""
    rng = np.random.default_rng([options.seed, number])
    patches = [noisy_patches(rng, scenes, kind, n * options.batch) for kind, n in PATCHES.items()]
    if number <= options.denoising:
        return patches, None
    draw, passes, count = TURNS[number % len(TURNS)]
    drawn = (draw(rng, scenes) for _ in range(count * options.batch))
    return patches, (jax.tree.map(lambda *a: np.stack(a), *drawn), passes)


@jax.jit
@jax.value_and_grad
def denoising_loss(weights: Weights, batches: list[tuple[jax.Array, ...]]) -> jax.Array:
    """The squared error, weighed so that each level of noise counts about alike."""

    def one(clean: jax.Array, noisy: jax.Array, sigma: jax.Array) -> jax.Array:
        error = Network(weights)(noisy, sigma) - clean
        return jnp.mean(error * error.conj()).real / sigma**1.3

    return 50 * jnp.concatenate([jax.vmap(one)(*batch) for batch in batches]).mean()


@eqx.filter_jit
@eqx.filter_value_and_grad
def solving_loss(weights: Weights, batch: exercises.Exercise, passes: int, times: int) -> jax.Array:
    """The log of the squared error, with a floor so that a flat scene does not swamp the rest.
    The batch has so many `times` the usual size."""

    def one(exercise: exercises.Exercise) -> jax.Array:
        x, A, b, mask, lam = exercise
        prior = jflex.Denoiser(Network(weights), passes=passes)
        error = jflex.solve(A, b, prior=prior, lam=lam, weights=mask, max_steps=passes).x - x
        return jnp.log(jnp.mean(error * error.conj()).real + 1e-4)

    return SHARE * jax.vmap(one)(batch).sum() / times


@jax.jit
def update(weights: Weights, state: Any, slopes: list[Weights], rate: float) -> tuple[Weights, Any]:
    step, state = OPTIMISER.update(
        jax.tree.map(lambda *each: jnp.nan_to_num(sum(each)), *slopes), state, weights
    )
    return optax.tree.add_scale(weights, rate, step), state


def train(materials: Callable, options: argparse.Namespace) -> None:
    weights = first_weights(np.random.default_rng(options.seed))
    if options.start is not None:
        weights = {name: jnp.asarray(w, "f4") for name, w in np.load(options.start).items()}
    weights, state, done = checkpoints.resumed(options.out, (weights, OPTIMISER.init(weights), 0))

    total = options.denoising + options.solving
    turns, numbers = [0, WARM_UP, options.denoising, total], range(done + 1, total + 1)
    losses, bar = [], tqdm(numbers, initial=done, total=total, mininterval=10)
    for number, (patches, turn) in zip(bar, materials(numbers), strict=True):
        results = [denoising_loss(weights, patches)]
        if turn is not None:
            results.append(solving_loss(weights, *turn, options.batch))
        rate = np.interp(number, turns, [0, options.rate, SOLVING_RATE, 0])
        weights, state = update(weights, state, [slope for _, slope in results], rate)
        losses.append(results[-1][0])  # reading it now would make a GPU wait for the host
        if number % SAVE_EVERY == 0 or number == total:
            bar.set_postfix_str(f"loss {np.mean(jax.device_get(losses)):.3f}", refresh=False)
            losses.clear()
            checkpoints.save(options.out, (weights, state, number))
            with options.out.open("wb") as file:
                np.savez_compressed(file, **{k: w.astype("f2") for k, w in weights.items()})


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+", help="of sharp, clean photographs")
    parser.add_argument("--out", type=Path, default=Path("network.npz"))
    parser.add_argument("--denoising", type=int, default=20000, help="updates on white noise")
    parser.add_argument("--solving", type=int, default=3600, help="and then through solves")
    parser.add_argument("--start", type=Path, help="weights to go on from, as --out saves them")
    parser.add_argument("--rate", type=float, default=4e-3, help="of learning, at its peak")
    parser.add_argument("--batch", type=int, default=1, help="times the usual size; 16 on a GPU")
    parser.add_argument("--workers", type=int, default=0, help="processes that only draw batches")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    try:
        photographs = [p for folder in options.folders for p in read_pictures(folder, False)]
        scenes = Scenes(photographs, options.seed)
    except ValueError as error:
        parser.error(str(error))
    with workers.drawing(functools.partial(material, scenes, options), options.workers) as drawn:
        train(drawn, options)


if __name__ == "__main__":
    main()
