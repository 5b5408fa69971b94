"""What `deblur` chooses where its caller has not, and how a prior is fitted to a picture."""

from typing import Any

import jax
from jaxtyping import Array

from jflex.core.inputs import Shape
from jflex.imaging.pictures.prior import ExpertsAndTV
from jflex.noise.outliers import Outliers
from jflex.priors.base import Prior
from jflex.priors.tv import TV
from jflex.search.held_out import HeldOut

# TV's smoothing for a stack. It is ten times the usual, since a specimen has gentle gradients,
# which sharp TV would turn into steps.
SMOOTHING_OF_A_STACK = 0.07
# A measured PSF is never exact, nor is a camera's sRGB curve. x absorbs such errors, so held-out
# data do not show them, and λ is raised by this factor. `ExpertsAndTV` on linear data needs none,
# since its TV already stops the ringing.
_SAFETY, _SAFETY_OF_THE_PAIR = 1.6, 1.0


def with_defaults(options: dict[str, Any], sides: list[int], srgb: bool) -> dict[str, Any]:
    """The keywords of `solve`, for an image whose blurred axes have these lengths."""
    defaults: dict[str, Any] = {}
    method, safety = options.get("method"), _SAFETY
    if options.get("prior") is None:
        if len(sides) == 2 and min(sides) > 1:
            defaults["prior"], safety = ExpertsAndTV(), _SAFETY if srgb else _SAFETY_OF_THE_PAIR
        else:
            defaults["prior"] = TV(smoothing=SMOOTHING_OF_A_STACK)
    if options.get("lam") is None:
        defaults["lam"] = HeldOut(safety=safety)
    if "noise" not in options and (method is None or method.takes_noise):
        defaults["noise"] = Outliers()
    return options | defaults


def fitted(prior: Prior, axes: Shape, start: Array) -> Prior:
    """The prior along these axes, unless it names its own, and in the units of this picture."""

    def is_transform(node: Any) -> bool:
        return hasattr(node, "with_default_axes")

    def along(node: Any) -> Any:
        return node.with_default_axes(axes) if is_transform(node) else node

    return jax.tree.map(along, prior, is_leaf=is_transform).scaled_to(lambda: start)
