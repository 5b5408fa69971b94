"""A picture with all that belongs to its pixels, and the solve for the scene behind it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex._inputs import Shape
from jflex._solution import Solution
from jflex._solve import Rough, solve
from jflex.operators.blur import Blur
from jflex.operators.convolution import crop_to_frame, extend_from_frame


class Frame(NamedTuple):
    """Each of these that has the image's shape is cut and turned along with it."""

    image: Array
    weights: Array
    start: Array  # a rough x
    x0: Any
    bounds: Any


class Restorer(NamedTuple):
    """All that the tiles of a picture share."""

    psf: Array
    axes: Shape
    boundary: str
    options: dict[str, Any]

    def __call__(self, frame: Frame, **overrides: Any) -> Solution:
        """The solution, with the part of x that lies under the frame."""
        A = Blur(self.psf, frame.image.shape, boundary=self.boundary, axes=self.axes)

        def extended(x: Any) -> Any:
            return _extend(jnp.asarray(x), A.in_shape) if np.shape(x) == A.out_shape else x

        x0: Any = Rough(extended(frame.start)) if frame.x0 is None else extended(frame.x0)
        bounds: Any = frame.bounds
        bounds = tuple(map(extended, bounds)) if isinstance(bounds, tuple) else bounds
        options = self.options | overrides
        solution = solve(A, frame.image, weights=frame.weights, x0=x0, bounds=bounds, **options)
        return dataclasses.replace(solution, x=_crop(solution.x, A.out_shape))


_extend, _crop = eqx.filter_jit(extend_from_frame), eqx.filter_jit(crop_to_frame)
