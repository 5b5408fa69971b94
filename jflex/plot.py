"""Pictures of solutions, of convergence and of bases. This module needs matplotlib.

Each function returns its figure and shows nothing, so it works in scripts and notebooks alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, cast

import numpy as np

import jflex

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("jflex.plot needs matplotlib. Install it: pip install matplotlib.") from error

__all__ = ["basis", "convergence", "reconstructions", "scores"]

_LABELS = {
    "error": "relative error",
    "residual_norm": "‖Ax − b‖",
    "lam": "λ",
    "solution_norm": "‖x‖",
}
_PANEL = 2.6  # inches


def reconstructions(images: Mapping[str, Any], *, x_true: Any = None) -> Figure:
    """Signals, images or the middle slices of volumes, side by side.

    Args:
        images: Arrays or `Solution`s, by title.
        x_true: The exact solution. It sets one grey scale for all panels, puts each relative
            error in its title, and adds a row of error images in which white means none.
    """
    arrays = {title: np.asarray(getattr(image, "x", image)) for title, image in images.items()}
    if not arrays:
        raise ValueError("images is empty. Pass a dictionary such as {'FLSQR': solution}.")
    figure, axes = _grid(1 if x_true is None else 2, len(arrays))
    if x_true is None:
        for ax, (title, array) in zip(axes[0], arrays.items(), strict=True):
            _show(ax, array, title)
        return figure

    truth = np.asarray(x_true)
    for title, array in arrays.items():
        if array.shape != truth.shape:
            raise ValueError(
                f"images[{title!r}] has shape {array.shape}, but x_true has shape {truth.shape}. "
                "Leave x_true out to show arrays of different shapes."
            )
    errors = [np.abs(array - truth) for array in arrays.values()]
    limits, worst = (_real(truth).min(), _real(truth).max()), np.quantile(errors, 0.999) or 1.0
    for (top, bottom), (title, array), error in zip(axes.T, arrays.items(), errors, strict=True):
        relative = np.linalg.norm(error) / np.linalg.norm(truth)
        _show(top, array, f"{title} ({relative:.4f})" if relative else title, limits)
        _show(bottom, error, "error", (0, worst), "gray_r")
        bottom.set_visible(bool(relative))
    return figure


def convergence(
    solutions: Mapping[str, jflex.Solution],
    *,
    quantity: str = "error",
    stops: Mapping[str, int] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One curve for each solution, with a dot where it stopped.

    Args:
        solutions: `Solution`s, by label.
        quantity: A field of `History`: "error", "residual_norm", "lam" or "solution_norm".
        stops: The step to mark for some labels, in place of their own. Use it to show where a
            rule would have stopped a run made with `stop=None`.
        ax: Where to draw. The default is a new figure.
    """
    if quantity not in _LABELS:
        raise ValueError(f"quantity={quantity!r} is unknown. Use one of {list(_LABELS)}.")
    if quantity == "error" and any(s.history.error is None for s in solutions.values()):
        raise ValueError(
            "A solution has no error history. Pass x_true to solve, or plot another quantity."
        )
    ax = ax or plt.subplots(figsize=(5.5, 3.5), layout="constrained")[1]
    for label, solution in solutions.items():
        values = np.asarray(getattr(solution.history, quantity))[: max(int(solution.steps), 1)]
        (line,) = ax.semilogy(np.arange(1, len(values) + 1), values, label=label)
        stop = int((stops or {}).get(label, len(values)))
        ax.plot(stop, values[stop - 1], "o", color=line.get_color())
    ax.set(xlabel="step", ylabel=_LABELS[quantity])
    ax.legend()
    return cast(Figure, ax.get_figure(root=True))


def scores(solution: jflex.Solution, *, ax: Axes | None = None) -> Figure:
    """The validation curve of a solve with `keep_scores=True`, with a line at the λ that it used.
    A batch has a curve for each item. For the paper's hybrids it runs over the steps."""
    if solution.scores is None:
        raise ValueError("solution has no scores. Pass keep_scores=True to solve.")
    ax = ax or plt.subplots(figsize=(5.5, 3.5), layout="constrained")[1]
    lam, error = (np.reshape(a, (-1, a.shape[-1])).T for a in astuple(solution.scores))
    if lam.any():
        ax.loglog(*(a[:, lam.any(axis=0)] for a in (lam, error)))
    else:
        ax.loglog(np.arange(1, len(error) + 1), error)
    for chosen in np.unique(solution.lam if lam.any() else solution.steps):
        ax.axvline(chosen, color="gray", linestyle=":")
    ax.set(xlabel="λ" if lam.any() else "step", ylabel="held-out error over its least")
    return cast(Figure, ax.get_figure(root=True))


def basis(solutions: Mapping[str, jflex.Solution], steps: Sequence[int]) -> Figure:
    """The basis vectors zₖ in the shape of x: a row for each solution, a column for each step.

    Args:
        solutions: `Solution`s made with `keep_basis=True`, by label.
        steps: The steps k, counting from 1.
    """
    vectors = {}
    for label, solution in solutions.items():
        if solution.basis is None:
            raise ValueError(f"solutions[{label!r}] has no basis. Pass keep_basis=True to solve.")
        if not all(1 <= k <= solution.steps for k in steps):
            raise ValueError(f"steps must lie from 1 to {solution.steps}, where {label} stopped.")
        for k in steps:
            vectors[f"{label}, k = {k}"] = np.reshape(solution.basis.Z[:, k - 1], solution.x.shape)
    figure, axes = _grid(len(solutions), len(steps))
    for ax, (title, vector) in zip(axes.ravel(), vectors.items(), strict=True):
        _show(ax, np.asarray(vector), title)
    return figure


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    size = (_PANEL * columns, (_PANEL + 0.2) * rows)
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def _real(array: np.ndarray) -> np.ndarray:
    return np.abs(array) if np.iscomplexobj(array) else array


def _show(ax: Axes, array: np.ndarray, title: str, limits: Any = None, cmap: str = "gray") -> None:
    array = _real(array).astype(float)
    ax.set_title(title, fontsize="medium")
    if array.ndim == 1:
        ax.plot(array)
        return
    low, high = limits or (array.min(), array.max())
    if array.ndim == 3 and array.shape[2] == 3:
        array = np.clip((array - low) / ((high - low) or 1), 0, 1)
        array = 1 - array if cmap == "gray_r" else array
    elif array.ndim == 3:
        array = array[len(array) // 2]
    ax.imshow(array, cmap=cmap, vmin=low, vmax=high)
    ax.set(xticks=[], yticks=[])
