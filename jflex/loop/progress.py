"""The progress bar, driven from compiled code by host callbacks."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._numerics import batch_max

# The bar belongs to a call, not to the compiled function, so it cannot be one of its constants.
_bars: list[Any] = []


def show(step: Array, max_steps: int, figures: Array, active: Array) -> None:
    """Show the residual norm and λ; for a batch, the largest among the items still running."""
    jax.debug.callback(_update, step, max_steps, batch_max(jnp.where(active, figures, 0)))


def finish(step: Array) -> None:
    """Close the bar. Taking the last step number makes this wait for the loop."""
    jax.debug.callback(_close, batch_max(step))


def _update(step: Any, max_steps: Any, figures: Any) -> None:
    from tqdm.auto import tqdm

    if int(step) == 1 or not _bars:
        _close(step)
        _bars.append(tqdm(total=int(max_steps), desc="jflex", unit="step"))
    bar, (residual_norm, lam) = _bars[-1], figures.tolist()
    name = "λ" if "utf" in (getattr(sys.stderr, "encoding", None) or "").lower() else "lam"
    bar.set_postfix_str(f"residual={residual_norm:.4g}, {name}={lam:.3g}", refresh=False)
    bar.update(int(step) - bar.n)


def _close(_: Any) -> None:
    while _bars:
        _bars.pop().close()
