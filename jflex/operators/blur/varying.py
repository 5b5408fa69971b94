"""A blur that changes across the field (Nagy and O'Leary 1998; Denis and others 2015).

Each PSF of a grid spreads its own share of x, which is x times a tent that is 1 at the PSF's place
and 0 at its neighbours'. The shares sum to x, so each point spreads by a bilinear mix of four PSFs.
A share is zero outside a patch two cells wide, so only that patch is transformed.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array, as_choice, as_shape, is_traced
from jflex.core.numerics import abs2, adjoint_of, at_precision, like, on_parts, sum_of
from jflex.operators.base import ComplexLinear, Operator
from jflex.operators.blur import convolution as convolving
from jflex.operators.blur.checks import check_psf
from jflex.operators.blur.convolution import PAD_MODES, continued, fast_size, margins_of
from jflex.operators.blur.uniform import FramedBlur, faults_of_a_blur
from jflex.operators.structure import Structure


class VaryingBlur(FramedBlur):
    """A blur whose PSF changes across the picture, as a wide lens's or a telescope's does.

    Each point of x spreads by its own PSF, which is interpolated linearly between the four
    nearest. Beyond the outermost PSFs it does not change. The model is that of Nagy and O'Leary
    (1998), as Denis and others (2015) refine it.

    Args:
        psfs: The PSFs at the centres of an even grid of cells over the frame, with shape (rows,
            columns, h, w). Each is centred on index `size // 2`, and is used as given.
        shape: The shape of the blurred image, which is `out_shape`. Axes after the first two
            are channels, and are blurred alike.
        boundary: What lies outside the image, as for `Blur`. With "unknown", x is larger than
            `shape` by the PSFs' size less one, and `crop` gives the frame.
    """

    psfs: Array
    boundary: str = eqx.field(static=True)

    def __init__(self, psfs: ArrayLike, shape: Sequence[int], *, boundary: str = "unknown") -> None:
        self.psfs = as_array("psfs", psfs)
        self.out_shape = as_shape("shape", shape)
        self.boundary = as_choice("boundary", boundary, (*PAD_MODES, "unknown"))
        _check(self.psfs, self.out_shape)
        scene = [n + size - 1 for n, size in zip(self.out_shape, self.psfs.shape[2:], strict=False)]
        self.in_shape = (*scene, *self.out_shape[2:]) if boundary == "unknown" else self.out_shape

    def structure(self) -> Structure:
        def diagonal(weights: Array) -> Array:  # a mix of squares stands for the square of a mix
            squares = eqx.tree_at(lambda blur: blur.psfs, self, abs2(self.psfs))
            return convolving.above_rounding(_Patched(squares).adjoint(weights))

        def mean() -> Array:
            return jnp.expand_dims(self.psfs.mean((0, 1)), range(2, len(self.in_shape)))

        layout = self.out_shape, self.boundary
        order = "if psfs does not run from the top left cell, along rows first, reorder it"
        return Structure(
            gram_diagonal=diagonal,
            gram_spectrum=lambda: convolving.convolution(mean(), *layout).gram_spectrum(),
            convolution_kernel=mean,
            likely_faults=lambda: (*faults_of_a_blur(self.boundary, 2), order),
            region_of_interest=self.crop,
        )

    def for_many_products(self) -> Operator:
        return _Patched(self, _transfers(self, self.psfs.swapaxes(0, 1)))

    def _for_one_product(self) -> Operator:
        return _Patched(self)


def _check(psfs: Array, shape: Shape) -> None:
    if psfs.ndim != 4 or psfs.size == 0:
        raise ValueError(
            f"psfs has shape {psfs.shape}, but must have shape (rows, columns, h, w). Reshape a "
            "list of PSFs to the grid that they were taken on. For one PSF, use Blur."
        )
    if jnp.iscomplexobj(psfs):
        raise ValueError("psfs must be real, but is complex. For intensities, pass abs(psfs)**2.")
    if len(shape) < 2 or shape[0] < psfs.shape[0] or shape[1] < psfs.shape[1]:
        raise ValueError(
            f"shape={shape} cannot hold a grid of {psfs.shape[0]} by {psfs.shape[1]} PSFs. Give "
            "the image's own shape, with any channels last, and psfs as (rows, columns, h, w)."
        )
    if is_traced(psfs):
        return
    values = np.asarray(psfs)
    if (empty := np.argwhere(~values.any((2, 3)))).size:
        raise ValueError(
            f"psfs[{empty[0, 0]}, {empty[0, 1]}] is all zeros, so it would erase its part of the "
            "image. Where a PSF is missing, copy a neighbour's."
        )
    check_psf(values.mean((0, 1)))


class _Cuts(NamedTuple):
    """How one axis of the scene is cut into patches of equal length, one for each PSF."""

    tents: np.ndarray  # (patches, length), with zeros past the end, where the light spreads to
    starts: list[int]
    frame: int
    reach: int  # the PSFs' size less one

    def shares(self, scene: Array) -> Array:
        """The last axis, cut into two: the patches, and their entries."""
        return self._tented(self._cut(scene, 0))

    def gathered(self, shares: Array) -> Array:
        """The adjoint of `shares`."""
        return self._added(self._tented(shares), 0, self.frame + self.reach)

    def framed(self, spread: Array) -> Array:
        """The sum of the patches, once each is convolved in full, as far as the frame sees it."""
        return self._added(spread, self.reach, self.frame)

    def seen(self, frame: Array) -> Array:
        """The adjoint of `framed`."""
        return self._cut(frame, self.reach)

    def _tented(self, patches: Array) -> Array:
        return patches * jnp.broadcast_to(like(self.tents, patches), patches.shape)

    def _cut(self, x: Array, offset: int) -> Array:
        patches = (_window(x, start - offset, self.tents.shape[1]) for start in self.starts)
        return jnp.stack(list(patches), axis=-2)

    def _added(self, patches: Array, offset: int, size: int) -> Array:
        places = enumerate(self.starts)
        return sum_of(_window(patches[..., i, :], offset - start, size) for i, start in places)


@functools.cache
def _cuts(frame: int, cells: int, size: int) -> _Cuts:
    places = np.arange(frame + size - 1) - margins_of((size,))[0][0]
    centres = (np.arange(cells) + 0.5) * frame / cells - 0.5
    tents = [np.interp(places, centres, peak) for peak in np.eye(cells)]
    starts, tents = [int(np.argmax(t > 0)) for t in tents], [t[t > 0] for t in tents]
    length = fast_size(max(map(len, tents)) + size - 1)
    padded = np.stack([np.pad(t, (0, length - len(t))) for t in tents])
    return _Cuts(padded, starts, frame, size - 1)


def _window(x: Array, start: int, length: int) -> Array:
    """`length` entries of the last axis from `start` on, with zeros where there are none."""
    inside = x[..., max(start, 0) : max(start + length, 0)]
    before = min(max(-start, 0), length)
    return jnp.pad(inside, [(0, 0)] * (x.ndim - 1) + [(before, length - before - inside.shape[-1])])


class _Patched(ComplexLinear):
    """The blur, applied patch by patch.

    The columns are cut and transformed before the rows are cut, so the patches of one column of
    the grid share that half of the work.
    """

    blur: VaryingBlur
    transfers: Array | None  # a single product is faster if it makes each when it needs it

    def __init__(self, blur: VaryingBlur, transfers: Array | None = None) -> None:
        self.blur, self.transfers = blur, transfers
        self.in_shape, self.out_shape = blur.in_shape, blur.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return on_parts(lambda x: self._filter(self._extend(x), adjoint=False), jnp.asarray(x))

    def adjoint(self, y: ArrayLike) -> Array:
        scene = on_parts(functools.partial(self._filter, adjoint=True), jnp.asarray(y))
        return adjoint_of(self._extend, self.in_shape, scene)

    def structure(self) -> Structure:
        return Structure.of(self.blur)

    def _extend(self, x: Array) -> Array:
        margins = margins_of(self.blur.psfs.shape[2:] + (1,) * (x.ndim - 2))
        return continued(x, margins, self.blur.boundary)

    def _filter(self, x: Array, *, adjoint: bool) -> Array:
        rows, columns = _both_cuts(self.blur)
        cut, join = (_Cuts.seen, _Cuts.gathered) if adjoint else (_Cuts.shares, _Cuts.framed)
        psfs, transfers = at_precision((self.blur.psfs.swapaxes(0, 1), self.transfers), x.dtype)

        def filtered(column: tuple[Array, Array, Array | None]) -> Array:
            strip, psfs, transfer = column
            transfer = _transfers(self.blur, psfs) if transfer is None else transfer
            patches = jnp.fft.fft(cut(rows, jnp.fft.rfft(strip).mT))
            patches *= jnp.broadcast_to(transfer.conj() if adjoint else transfer, patches.shape)
            return jnp.fft.irfft(join(rows, jnp.fft.ifft(patches)).mT, strip.shape[-1])

        strips = jnp.moveaxis(cut(columns, jnp.moveaxis(x, (0, 1), (-2, -1))), -2, 0)
        strips = lax.map(filtered, (strips, psfs, transfers))  # one at a time takes less memory
        return jnp.moveaxis(join(columns, jnp.moveaxis(strips, 0, -2)), (-2, -1), (0, 1))


def _both_cuts(blur: VaryingBlur) -> list[_Cuts]:
    return [_cuts(blur.out_shape[i], blur.psfs.shape[i], blur.psfs.shape[i + 2]) for i in (0, 1)]


def _transfers(blur: VaryingBlur, psfs: Array) -> Array:
    """The transforms of one column of the grid, as (frequencies across, patches, those down)."""
    down, across = (cuts.tents.shape[1] for cuts in _both_cuts(blur))
    return jnp.fft.fft(jnp.moveaxis(jnp.fft.rfft(psfs, across), -1, -3), down)
