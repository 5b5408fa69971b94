"""A prior that is known only by how it takes out noise."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.inputs import Axes, as_axes, as_count
from jflex.core.networks import call_network
from jflex.core.numerics import like
from jflex.priors.base import Prior
from jflex.priors.denoising.network import Network, shipped_weights

_PASSES = 12


class Denoiser(Prior):
    """A plug-and-play prior (Venkatakrishnan, Bouman and Wohlberg, 2013). `pretrained()` is ready
    to use.

    A solve takes turns between fitting the data and calling `f`, with a σ that falls from the
    contrast of x to the level of the noise. λ is the variance of the noise in b, once any weights
    are applied, so a larger λ smooths more. `lam=None` estimates it from held-out data.

    Args:
        f: `f(x, sigma)` returns x less white noise of that standard deviation, in x's own units.
            For complex noise, σ² is the mean of |e|². Its parameters can be differentiated whether
            `f` is a pytree or closes over them.
        passes: How many times a solve calls `f`, unless `max_steps` is less. Each call is a step.
            `lam=None` makes as many more in each trial, of which there is one unless data are few.
    """

    f: Callable[[Array, Array], Array]
    passes: int = eqx.field(static=True)

    def __init__(self, f: Callable[[Array, Array], Array], *, passes: int = _PASSES) -> None:
        if isinstance(f, type) or not callable(f):
            raise TypeError(
                f"f is {f!r}, but must be a function f(x, sigma) that returns x less its noise. "
                "For the network that ships with jflex, use Denoiser.pretrained()."
            )
        self.f, self.passes = f, as_count("passes", passes)

    @classmethod
    def pretrained(cls, *, passes: int = _PASSES, axes: Axes = None) -> Self:
        """The network that ships with jflex. Its numbers may improve between releases.

        x may be grey, complex, or a volume, whose slices along the last two axes are denoised
        apart. A last axis of length 3 or 4 is RGB or RGBA. Units and offsets make no difference.

        Args:
            passes: As for the class.
            axes: The axes of the rows and columns. Of a picture with three axes, the other is then
                colour if its length is 3 or 4.
        """
        return cls(Network(shipped_weights(), as_axes(axes)), passes=passes)


def is_denoiser(prior: Prior | None) -> bool:
    """Whether this is a `Denoiser`."""
    return isinstance(prior, Denoiser)


def denoised(prior: Denoiser, x: Array, sigma: Array, step: Array) -> Array:
    """`f(x, sigma)` in that step of a solve, checked, and in x's dtype."""

    def checked() -> Array:
        z = prior.f(x, sigma)
        if not eqx.is_array(z) or z.shape != x.shape or jnp.iscomplexobj(z) != jnp.iscomplexobj(x):
            raise ValueError(
                f"The Denoiser's f returned {jax.tree.map(jax.typeof, z)} for an x of "
                f"{jax.typeof(x)}. Return one array in x's shape, and complex only if x is."
            )
        return like(z, x)

    if isinstance(prior.f, Network):
        return prior.f.in_turn(x, sigma, step)
    return call_network("The Denoiser's f", checked)
