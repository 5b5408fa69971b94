"""Progress bars, driven from compiled code by host callbacks."""

import sys
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.batching import batch_max
from jflex.core.inputs import is_traced

# The bar belongs to a call, not to the compiled function, so it cannot be one of its constants.
_bars: list[Any] = []


def show(step: Array, max_steps: int, figures: Array, active: Array) -> None:
    """Show the residual norm and λ; for a batch, the largest among the items still running."""
    jax.debug.callback(_update, step, max_steps, batch_max(jnp.where(active, figures, 0)))


def finish(step: Array) -> None:
    """Close the bar. Taking the last step number makes this wait for the loop."""
    jax.debug.callback(_close, batch_max(step))


def _new_bar(total: int, unit: str, shown: bool | None) -> Any:
    from tqdm.auto import tqdm

    shown = sys.stderr is not None and shown  # under pythonw there is no console
    return tqdm(total=total, unit=unit, desc="jflex", disable=None if shown is None else not shown)


def _update(step: Any, max_steps: Any, figures: Any) -> None:
    if int(step) == 1 or not _bars:
        _close(step)
        _bars.append(_new_bar(int(max_steps), "step", True))
    bar, (residual_norm, lam) = _bars[-1], figures.tolist()
    name = "λ" if "utf" in (getattr(sys.stderr, "encoding", None) or "").lower() else "lam"
    bar.set_postfix_str(f"residual={residual_norm:.4g}, {name}={lam:.3g}", refresh=False)
    bar.update(int(step) - bar.n)


def _close(_: Any) -> None:
    while _bars:
        _bars.pop().close()


class Counter:
    """A bar that counts `total` finished solves. If `shown` is None it appears in a terminal only,
    and not under `jit`."""

    def __init__(self, total: int, unit: str, shown: bool | None) -> None:
        self.total, self.unit, self.shown = total, unit, shown
        self.lock, self.done = threading.Lock(), 0
        self.bar: Any = None

    def count(self, result: Array) -> None:
        """Count one, once this result of it is ready."""
        if not is_traced(result):
            self._advance(jax.block_until_ready(result))
        elif self.shown:
            jax.debug.callback(self._advance, batch_max(result))

    def _advance(self, _: Any) -> None:
        with self.lock:
            self.bar = _new_bar(self.total, self.unit, self.shown) if self.done == 0 else self.bar
            self.bar.update()
            self.done = (self.done + 1) % self.total  # compiled code may run again
            if self.done == 0:
                self.bar.close()
