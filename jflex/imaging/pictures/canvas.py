"""A periodic grid with the picture in its middle, on which pictures share a compiled solve.

Canvases come in few sizes. The picture's own size and the PSF's are then only zeros in arrays:
outside the frame the data have weight 0, which is what an unknown boundary means.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import numpy_for
from jflex.operators.base import ComplexLinear
from jflex.operators.blur.convolution import extend_from_frame
from jflex.operators.blur.uniform import FAULTS_OF_A_PICTURE, Blur
from jflex.operators.structure import Structure

# A PSF up to this size stays as it is. Padded, it would seem to reach along axes that it does not
# blur, and the search for λ would look for shared noise there.
_SMALL_PSF = 3


def canvas_side(least: int, ndim: int) -> int:
    """The side of a canvas: the next of five sizes to each doubling that have fast FFTs. Small
    pictures take far longer to compile than to solve, so their sizes are further apart."""
    unit = max(2 ** (least.bit_length() - 4), 32 if ndim < 3 else 8)
    return unit * next(n for n in (*range(1, 11), 12, 14, 16) if n * unit >= least)


def _least_side(frame: int, psf: int, ndim: int) -> int:
    """The least side of a canvas: the frame, and the scene that the PSF reaches on both sides.

    A microscope's PSF may be as large as the stack, and a full margin would then take ten times its
    volume. So in a volume opposite faces share up to half of their margin. Light that wraps around
    then comes only from the PSF's faint tails.
    """
    margin = psf - 1 if ndim < 3 else min(psf - 1, max(psf // 2, frame // 4))
    return max(frame + margin, psf)


class Canvas(ComplexLinear):
    """A periodic blur, of whose x only the `frame` is of interest."""

    blur: Blur
    frame: Array

    @classmethod
    def around(cls, blur: Blur) -> Self:
        """For a blur with an unknown boundary."""
        shape, sides, ndim = list(blur.out_shape), [], len(blur.axes)
        for axis, size in zip(blur.axes, blur.psf.shape, strict=True):
            if blur.in_shape[axis] > 1:
                shape[axis] = canvas_side(_least_side(shape[axis], size, ndim), ndim)
            sides.append(shape[axis] if size > _SMALL_PSF else size)
        pairs = zip(sides, blur.psf.shape, strict=True)
        margins = [(n // 2 - k // 2, (n - 1) // 2 - (k - 1) // 2) for n, k in pairs]
        psf = numpy_for(blur.psf).pad(blur.psf, margins)
        periodic = Blur(psf, shape, boundary="periodic", axes=blur.axes)
        frame: Any = np.ones(blur.out_shape, bool)
        frame = extend_from_frame(frame, periodic.in_shape, "constant")
        return cls(periodic.in_shape, periodic.out_shape, periodic, frame)

    def __call__(self, x: ArrayLike) -> Array:
        return self.blur(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.blur.adjoint(y)

    def structure(self) -> Structure:
        return Structure.of(self.blur).replace(
            unmeasured=lambda b: None,  # `deblur` looks for those once, and not in each tile
            likely_faults=lambda: FAULTS_OF_A_PICTURE,
            region_of_interest=lambda x: jnp.where(self.frame, x, 0),
            compiles_quickly=True,
        )
