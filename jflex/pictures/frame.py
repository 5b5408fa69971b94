"""A picture with all that belongs to its pixels, and the solve for the scene behind it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from jflex._inputs import Shape, numpy_for
from jflex._solution import Solution
from jflex._solve import solve
from jflex.operators.blur import Blur
from jflex.operators.convolution import crop_to_frame, extend_from_frame
from jflex.pictures.canvas import Canvas


class Frame(NamedTuple):
    """Each of these that has the image's shape is cut, turned and padded along with it."""

    image: Array
    weights: Any
    start: Any  # a rough x
    x0: Any
    x_true: Any
    bounds: Any

    def each(self, fn: Callable[[Array], Array]) -> Self:
        """With `fn` applied to all that has the image's shape."""

        def apply(value: Any) -> Any:
            return fn(value) if np.shape(value) == self.image.shape else value

        bounds = tuple(map(apply, self.bounds)) if isinstance(self.bounds, tuple) else self.bounds
        return self._replace(
            bounds=bounds, **{k: apply(getattr(self, k)) for k in self._fields[:-1]}
        )


class Restorer(NamedTuple):
    """All that the tiles of a picture share."""

    psf: Array
    axes: Shape
    boundary: str
    options: dict[str, Any]
    padded: bool  # whether to solve on a `Canvas`

    def __call__(self, frame: Frame, **overrides: Any) -> Solution:
        """The solution, with the part of x that lies under the frame."""
        blur = Blur(self.psf, frame.image.shape, boundary=self.boundary, axes=self.axes)
        A = Canvas.around(blur) if self.padded else blur
        scene = frame._replace(weights=None, x_true=None)
        scene = scene.each(lambda a: extend_from_frame(a, A.in_shape))
        data = Frame(frame.image, frame.weights, None, None, frame.x_true, None)
        data = data.each(lambda a: extend_from_frame(a, A.out_shape, "constant"))
        solution = solve(
            A,
            data.image,
            weights=data.weights,
            x0=scene.start if scene.x0 is None else scene.x0,
            x_true=data.x_true,
            bounds=scene.bounds,
            **self.options | overrides,
        )
        x = numpy_for(solution.x).asarray(solution.x)
        return dataclasses.replace(solution, x=crop_to_frame(x, blur.out_shape))
