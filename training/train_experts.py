"""Train a `FieldOfExperts` to denoise your pictures, by differentiating its minimiser.

    python training/train_experts.py FOLDER --out experts.npz

Load the result with `jflex.FieldOfExperts(**np.load("experts.npz"))`. The same command resumes a
run that was stopped, from the checkpoint beside the result.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import checkpoints
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
from patches import Batch, Patches, read_pictures
from tqdm.auto import tqdm

import jflex

ADAM = optax.scale_by_adam(b2=0.99)
SAVE_EVERY = 50  # updates
LARGEST_NORM, LEAST_STRENGTH = 3.0, 0.2


class Stage(NamedTuple):
    """First all but the hue is trained, on grey patches. Then the hue alone, on coloured ones."""

    colour: bool
    steps: int  # of each solve. The gradient is damped by as much as they fall short
    rate: float


GREY, COLOUR = Stage(False, 20, 1.2e-2), Stage(True, 40, 5e-2)


def cosines(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The filters of the DCT but the constant one, and their frequencies."""
    lines = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    pairs = list(np.ndindex(size, size))[1:]
    filters = np.stack([np.outer(lines[i], lines[j]) for i, j in pairs])
    return filters.astype("f4"), np.linalg.norm(pairs, axis=1)


class Model(eqx.Module):
    """The prior and its λ, in coordinates that suit Adam. Each filter is used twice, the second
    time turned by a right angle."""

    spectra: jax.Array  # the filters in the DCT's basis, where their slopes differ most in size
    logs: dict[str, jax.Array]

    def __init__(self, filters: int, size: int, seed: int) -> None:
        count, frequencies = filters // 2, cosines(size)[1]
        bands = np.linspace(0.4, 1.1, count)[:, None] * size
        spectra = np.random.default_rng(seed).standard_normal((count, len(frequencies)))
        spectra *= np.exp(-(np.log(frequencies / bands) ** 2) / 0.1)
        self.spectra = jnp.asarray(spectra / np.linalg.norm(spectra, axis=1, keepdims=True), "f4")
        self.logs = {
            "norms": jnp.zeros(count),
            "strengths": jnp.zeros(count),
            "hue": jnp.array(3.0),
            "lam": jnp.array([jnp.log(100 / filters), jnp.log(1.4)]),
        }

    def arrays(self) -> dict[str, jax.Array]:
        """The arguments of `FieldOfExperts`."""
        values = jax.tree.map(jnp.exp, self.logs)
        spectra = self.spectra / jnp.linalg.norm(self.spectra, axis=1, keepdims=True)
        basis = cosines(round((spectra.shape[1] + 1) ** 0.5))[0]
        filters = jnp.tensordot(values["norms"][:, None] * spectra, basis, 1)
        filters = jnp.concatenate([filters, jnp.rot90(filters, axes=(1, 2))])
        return {
            "filters": filters,
            "strengths": jnp.tile(values["strengths"], 2),
            "hue": values["hue"],
        }

    def lam(self, noise: jax.Array) -> jax.Array:
        """λ for noise of this size beside the contrast. Only training uses it."""
        factor, power = jnp.exp(self.logs["lam"])
        return factor * noise**power


def loss(model: Model, example: Batch, steps: int) -> tuple[jax.Array, jax.Array]:
    """The error on one patch, weighed so that each noise level counts about alike; and the share
    of the noise that is left."""
    clean, noisy, noise, contrast = example
    x = jflex.solve(
        jflex.Blur(np.ones((1, 1)), noisy.shape),
        noisy,
        prior=jflex.FieldOfExperts(**model.arrays(), contrast=contrast),
        lam=model.lam(noise / contrast),
        max_steps=steps,
        stop=None,
        gradient="implicit",
    ).x
    error = jnp.mean((x - clean)[2:-2, 2:-2] ** 2)
    return error / noise**1.2, error / jnp.mean((noisy - clean) ** 2)


@eqx.filter_jit
def update(
    model: Model, state: Any, batch: Batch, progress: jax.Array, stage: Stage
) -> tuple[Model, Any, jax.Array]:
    """One step of Adam, `progress` of the way through a stage."""
    # One patch at a time fits a CPU's cache, and is twice as fast as `vmap`.
    slopes, left = jax.lax.map(lambda e: jax.grad(loss, has_aux=True)(model, e, stage.steps), batch)
    # A patch near a fork between two minima has a huge slope that says little. Cut those down.
    norms = jax.vmap(optax.tree.norm)(slopes)
    shares = jnp.nan_to_num(jnp.minimum(1, 3 * jnp.nanmedian(norms) / norms)) / len(norms)
    slope = jax.tree.map(lambda g: jnp.tensordot(shares, jnp.nan_to_num(g), 1), slopes)

    direction, state = ADAM.update(slope, state)
    rate = stage.rate * jnp.minimum(50 * progress, jnp.cos(jnp.pi / 2 * progress) ** 2 + 0.005)
    step = jax.tree.map(lambda d: -rate * d, direction)
    logs = {k: model.logs[k] + 2 * step.logs[k] * ((k == "hue") == stage.colour) for k in step.logs}
    # Left free, half of the filters grow huge and weak, and from then on learn nothing.
    logs["norms"] = jnp.minimum(logs["norms"], np.log(LARGEST_NORM))
    logs["strengths"] = jnp.maximum(logs["strengths"], np.log(LEAST_STRENGTH))
    spectra = model.spectra + (0 if stage.colour else step.spectra / 2)
    spectra /= jnp.linalg.norm(spectra, axis=1, keepdims=True)
    return eqx.tree_at(lambda m: (m.spectra, m.logs), model, (spectra, logs)), state, left


def train(patches: Patches, options: argparse.Namespace) -> None:
    model = Model(options.filters, options.size, options.seed)
    model, state, done = checkpoints.resumed(options.out, (model, ADAM.init(model), 0))

    counts = {GREY: options.updates, COLOUR: min(options.updates // 10, 100)}
    plan = [(stage, (i + 0.5) / count) for stage, count in counts.items() for i in range(count)]
    gains, bar = [], tqdm(plan[done:], initial=done, total=len(plan), unit="update")
    for number, (stage, progress) in enumerate(bar, start=done + 1):
        rng = np.random.default_rng([options.seed, number])
        batch = patches.draw(rng, options.batch, stage.colour)
        state = ADAM.init(model) if number == options.updates + 1 else state
        model, state, left = update(model, state, batch, jnp.float32(progress), stage)
        gains.append(-10 * np.log10(left).mean())
        bar.set_postfix_str(f"gain {np.mean(gains[-100:]):.2f} dB", refresh=False)
        if number % SAVE_EVERY == 0 or number in (options.updates, len(plan)):
            checkpoints.save(options.out, (model, state, number))
            with options.out.open("wb") as file:
                np.savez(file, **model.arrays())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="sharp, clean pictures, grey or colour")
    parser.add_argument("--out", type=Path, default=Path("experts.npz"))
    parser.add_argument("--samples", action="store_true", help="add six of scikit-image's")
    parser.add_argument("--updates", type=int, default=10000)
    parser.add_argument("--batch", type=int, default=8, help="patches in an update")
    parser.add_argument("--patch", type=int, default=40, help="their side")
    parser.add_argument("--filters", type=int, default=48, help="an even number")
    parser.add_argument("--size", type=int, default=7, help="their side")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.filters % 2:
        parser.error("--filters is odd, but each filter is used twice. Give an even number.")
    try:
        patches = Patches(read_pictures(options.folder, options.samples), options.patch)
    except ValueError as error:
        parser.error(str(error))
    train(patches, options)


if __name__ == "__main__":
    main()
