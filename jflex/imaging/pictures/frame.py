"""A picture with all that belongs to its pixels, and the solve for the scene behind it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, PyTree

from jflex.core.inputs import Shape, numpy_for
from jflex.core.solution import Solution
from jflex.imaging.pictures.prior import Edges
from jflex.imaging.pictures.refining import refined
from jflex.operators.base import Operator
from jflex.operators.blur.convolution import crop_to_frame, extend_from_frame
from jflex.solver.solve import solve


class Frame(NamedTuple):
    """Each array in these that has the image's shape is cut, turned and padded along with it."""

    image: Array
    weights: Any = None
    smoothed: Any = None  # the image with its holes filled and its specks removed
    x0: Any = None
    x_true: Any = None
    bounds: Any = (None, None)
    noise: Any = None

    def each(self, fn: Callable[[Array], Array]) -> Self:
        """With `fn` applied to all that has the image's shape."""
        return self.mapped(fn, self)

    def mapped(self, fn: Callable[[Array], Array], tree: PyTree) -> PyTree:
        """`tree`, with `fn` applied to those of its leaves that have the image's shape."""
        shape = self.image.shape
        return jax.tree.map(lambda a: fn(a) if getattr(a, "shape", None) == shape else a, tree)

    def signal(self, image: Array) -> Array:
        """An image like this one, in the units of x."""
        if self.noise is None or (signal := self.noise.signal(image)) is image:
            return image
        xp = numpy_for(signal)
        return xp.where(xp.isfinite(signal), signal, 0)  # `solve` says what is wrong with such data

    def within_bounds(self, x: Array) -> Array:
        """An x in the image's shape, moved onto any bound that it has passed."""
        xp = numpy_for(x, self.bounds)
        for bound, passes in zip(self.bounds, (xp.less, xp.greater), strict=True):
            if bound is not None:  # it may have the scene's shape
                bound = xp.array(bound, x.dtype, ndmin=x.ndim)
                bound = crop_to_frame(bound, tuple(map(min, bound.shape, x.shape)))
                x = xp.where(passes(x, bound), bound, x)
        return x


class Restorer(NamedTuple):
    """All that the tiles of a picture share."""

    A: Operator  # a `Blur` of their shape, or the `Canvas` around it
    options: dict[str, Any]

    def __call__(self, frame: Frame, **overrides: Any) -> Solution:
        """The solution, with the part of x that lies under the frame."""
        A = self.A

        def padded(shape: Shape, mode: str, **parts: Any) -> dict[str, Any]:
            return frame.mapped(lambda a: extend_from_frame(a, shape, mode), parts)

        options = {
            **padded(A.out_shape, "constant", b=frame.image, weights=frame.weights),
            **padded(A.out_shape, "constant", x_true=frame.x_true),
            **padded(A.out_shape, "edge", noise=frame.noise),
            **padded(A.in_shape, "edge", x0=frame.x0, bounds=frame.bounds),
            **self.options | overrides,
        }
        solution = solve(A, **options)
        if isinstance(options["prior"], Edges):
            solution = refined(solution, A, options)
        x = numpy_for(solution.x).asarray(solution.x)
        return dataclasses.replace(solution, x=crop_to_frame(x, frame.image.shape))
