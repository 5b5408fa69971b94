"""How plainly a picture shows JPEG's blocks.

JPEG's errors are smooth within a block, so the fit takes them for signal, and they may leave no
trace in its residual. But they jump from one block to the next, which the picture itself shows.
"""

from jaxtyping import Array

from jflex.core.inputs import Shape, numpy_for

_BLOCK = 8  # pixels
_LINES = 256  # across the blocks; about so many stand for all


def blockiness(image: Array, axes: Shape) -> Array:
    """The size of the finest detail on the blocks' borders, over that elsewhere. It is near 1 for a
    picture with no blocks. They may lie anywhere, as after a crop, but must show both ways."""
    xp = numpy_for(image)

    def along(axis: int, other: int) -> Array:
        lines = xp.moveaxis(xp.asarray(image), (axis, other), (0, 1))
        lines = lines[:, :: image.shape[other] // _LINES + 1]
        # Third differences leave little of a blurred scene, and their roots little of a hot pixel.
        detail = xp.diff(xp.where(xp.isfinite(lines), lines, xp.nan), 3, axis=0)
        detail = xp.sqrt(abs(xp.nan_to_num(detail)))
        blocks = len(detail) // _BLOCK
        sizes = detail[: blocks * _BLOCK].reshape(blocks, _BLOCK, detail[:1].size).sum((0, 2))
        usual = xp.median(sizes)
        return (sizes.max() / xp.where(usual > 0, usual, xp.inf)) ** 2

    return xp.minimum(along(*axes), along(*axes[::-1]))
