"""What `deblur` chooses where its caller has not, and how a prior is fitted to a picture."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, as_numbers, numpy_for
from jflex.imaging.pictures.blocks import blockiness
from jflex.imaging.pictures.prior import Edges
from jflex.noise.outliers import Outliers
from jflex.priors.base import Prior
from jflex.priors.transforms.differences import Gradient
from jflex.priors.tv import TV
from jflex.rules.stopping import SmallChange
from jflex.search.held_out import HeldOut

# TV's smoothing for a stack. It is ten times the usual, since a specimen has gentle gradients,
# which sharp TV would turn into steps.
_SMOOTHING_OF_A_STACK = 0.07
# A measured PSF is never exact, nor is a camera's sRGB curve. x absorbs such errors, so held-out
# data do not show them, and λ is raised by this factor. A picture of linear data needs none, since
# the network stops its ringing. Nor does a stack, whose misfit already makes the search raise λ.
_SAFETY = 1.6
_MOST_FOR_BLOCKS = 2.5  # a JPEG's factor is its blockiness, up to this
_SETTLED = 2e-3  # a change of TV's picture, over its contrast, that the network makes up for


def with_defaults(
    options: dict[str, Any], image: Array, axes: Shape, spacing: Any, srgb: bool
) -> dict[str, Any]:
    """The keywords of `solve`, for an image that is blurred along these axes."""
    defaults: dict[str, Any] = {}
    method, safety = options.get("method"), _SAFETY
    spacing = _relative(spacing, axes, options)
    if options.get("prior") is None:
        if len(axes) == 2 and min(image.shape[axis] for axis in axes) > 1:
            defaults["prior"], safety = Edges(Gradient(spacing=spacing)), _SAFETY if srgb else 1.0
            if not {"method", "stop"} & set(options) and _is_a_number(options.get("lam")):
                defaults["stop"] = SmallChange(_SETTLED)
        else:
            defaults["prior"] = TV(smoothing=_SMOOTHING_OF_A_STACK, spacing=spacing)
            safety = 1.0 if len(axes) == 3 and "noise" not in options else safety
    if options.get("lam") is None:
        defaults["lam"] = HeldOut(safety=_raised_for_blocks(safety, image, axes))
    if "noise" not in options and (method is None or method.takes_noise):
        defaults["noise"] = Outliers()
    return options | defaults


def _raised_for_blocks(safety: float, image: Array, axes: Shape) -> Array | float:
    if len(axes) != 2:
        return safety
    xp = numpy_for(image)
    # In halves, so that a small change of the image leaves it alone, and chance does not raise it.
    return xp.clip(xp.round(2 * blockiness(image, axes)) / 2, safety, _MOST_FOR_BLOCKS)


def _relative(spacing: Any, axes: Shape, options: dict[str, Any]) -> Array | None:
    """The voxel's sides over the shortest, so that λ does not depend on their unit."""
    if spacing is None:
        return None
    if options.get("prior") is not None:
        raise ValueError(
            "spacing sets up the default prior, so it cannot go with a prior of your own. Give it "
            "to that prior, as in jflex.TV(spacing=...)."
        )
    sides = as_numbers("spacing", spacing, lambda side: side > 0, "positive")
    if sides.shape not in ((), (len(axes),)):
        raise ValueError(
            f"spacing has shape {sides.shape}, but image is blurred along {len(axes)} axes. Give "
            "one size for each of those, in their order, and none for the channels."
        )
    return sides / sides.min() if sides.ndim else None


def _is_a_number(lam: Any) -> bool:
    return isinstance(lam, int | float | np.number) or getattr(lam, "shape", None) == ()


def fitted(prior: Prior, axes: Shape, start: Array) -> Prior:
    """The prior along these axes, unless it names its own, and in the units of this picture."""

    def is_transform(node: Any) -> bool:
        return hasattr(node, "with_default_axes")

    def along(node: Any) -> Any:
        return node.with_default_axes(axes) if is_transform(node) else node

    return jax.tree.map(along, prior, is_leaf=is_transform).scaled_to(lambda: start)
