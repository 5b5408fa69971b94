"""The responses of a picture to a bank of small filters."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jflex.core.channels import colour_axis_of, plane_of
from jflex.core.inputs import Shape, as_array
from jflex.core.numerics import adjoint_of, eps, like, matmul, on_parts, sum_of
from jflex.operators.blur.convolution import margins_of
from jflex.priors.transforms.base import AbstractTransform
from jflex.priors.transforms.differences import Gradient
from jflex.priors.transforms.null_space import Mean, Projection

HUE_RESPONSES = 4  # two differences of colour, each differenced along two axes

# Brightness and two differences of colour, which vary far less than red, green and blue do.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])


class Responses(AbstractTransform):
    """Each slice of x, reflected at its edges and correlated with each filter less its mean.

    The coefficients have shape (responses, slices, rows, columns). Of a colour picture only the
    brightness is filtered, and `HUE_RESPONSES` more hold the gradient of its hue. Alpha is a second
    slice, and grey.
    """

    filters: Float[Array, "filters height width"]
    axes: Shape | None = eqx.field(static=True)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)

        def respond(x: Array) -> Array:
            extended, hue = self._prepared(x)
            taps = _windows(extended, self.filters.shape[1:], hue)
            return _along_first(self._matrix(x, hue is not None), taps)

        return on_parts(respond, x)

    def adjoint_to(self, s: Array, shape: Shape) -> Array:
        size, colour = self.filters[0].size, self.channel_axis(shape) is not None

        def gather(s: Array) -> Array:
            taps = _along_first(self._matrix(s, colour).T, s)
            extended = _overlaid(taps[:size], self.filters.shape[1:])
            return adjoint_of(self._prepared, shape, (extended, taps[size:] if colour else None))

        return on_parts(gather, s)

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError(
            "The filters of FieldOfExperts have no inverse, since they lose the mean. "
            "Solve with method=jflex.MMGKS(), which needs none."
        )

    def names_axes(self) -> bool:
        return self.axes is not None

    def is_invertible(self, shape: Shape) -> bool:
        return False

    def check_shape(self, shape: Shape) -> None:
        self.plane(shape)

    def null_space(self, x: Array) -> Projection:
        return Mean(self.plane(x.shape))

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        # As if the curvature were even over each filter, which spares a product.
        channel_axis = self.channel_axis(shape)
        energies = jnp.sum(self._kernels(curvature) ** 2, axis=1)
        if channel_axis is None:
            return adjoint_of(self.slices, shape, _along_first(energies[None], curvature)[0])
        energies = jnp.append(energies / 9, jnp.full(HUE_RESPONSES, 2 / 9, energies.dtype))
        diagonal = _along_first(energies[None], curvature)[0]
        channels = jnp.concatenate([diagonal[:1]] * 3 + [9 * diagonal[1:]])
        return jnp.moveaxis(channels, 0, channel_axis)

    def gram_spectrum(
        self, curvature: Array, frequencies: tuple[Array, ...], shape: Shape
    ) -> Array:
        plane = self.plane(shape)
        sample = curvature[..., :: 1 + shape[plane[0]] // 16, :]
        typical = jnp.exp(jnp.log(sample + jnp.finfo(sample.dtype).tiny).mean((1, 2, 3)))
        spectrum = self._filter_spectrum(typical[: len(self.filters)], frequencies, shape)
        if (axis := self.channel_axis(shape)) is None:
            return spectrum
        hue = typical[-1] * Gradient(axes=plane).gram_bound(frequencies, shape)
        brightness, hue = spectrum / 3, hue / 3
        if shape[axis] == 4:
            return (brightness + 2 * hue) / 3
        # Across three channels, brightness is frequency zero and hue is the other two.
        return jnp.where(frequencies[axis] < 1 / 6, brightness, hue)

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> None:
        return None

    def _filter_spectrum(
        self, weights: Array, frequencies: tuple[Array, ...], shape: Shape
    ) -> Array:
        """Σ weights · |k̂|² over the filters k, from the same sum of their autocorrelations.

        Frequencies have no sign here, so this is the larger of its values on the two diagonals.
        """
        kernels, plane, size = self._kernels(weights), self.plane(shape), self.filters.shape[1:]
        products = matmul(kernels.T, weights[:, None] * kernels)
        down, across = (
            2 * jnp.pi * jnp.outer(frequencies[axis], jnp.arange(n, dtype=products.dtype))
            for axis, n in zip(plane, size, strict=True)
        )

        def part(wave: Callable[[Array], Array], lags: np.ndarray) -> Array:
            lagged = matmul(products.ravel(), like(lags, products)).reshape(size)
            return matmul(matmul(wave(down), lagged), wave(across).T)

        even, odd = map(part, (jnp.cos, jnp.sin), _lags(*size))
        spectrum = jnp.maximum(even + jnp.abs(odd), eps(even) * jnp.trace(products))
        return jnp.expand_dims(spectrum, [i for i in range(len(shape)) if i not in plane])

    def _kernels(self, x: Array) -> Array:
        """The filters less their means, one to a row."""
        filters = like(self.filters, x).reshape(len(self.filters), -1)
        return filters - filters.mean(axis=1, keepdims=True)

    def _matrix(self, x: Array, colour: bool) -> Array:
        kernels = self._kernels(x)
        return block_diag(kernels, jnp.eye(HUE_RESPONSES, dtype=x.dtype)) if colour else kernels

    def plane(self, shape: Shape) -> Shape:
        """The axes of the rows and the columns."""
        return plane_of(shape, self.axes, "FieldOfExperts")

    def channel_axis(self, shape: Shape) -> int | None:
        """The axis of red, green, blue and perhaps alpha, if there is one."""
        return colour_axis_of(shape, self.axes, self.plane(shape))

    def slices(self, x: Array) -> Array:
        """x in shape (slices, rows, columns)."""
        x = jnp.moveaxis(x, self.plane(x.shape), (-2, -1))
        return x.reshape(-1, *x.shape[-2:])

    def _prepared(self, x: Array) -> tuple[Array, Array | None]:
        """The slices to filter, with their margins; and the gradient of any hue."""
        slices, hue = self.slices(x), None
        if self.channel_axis(x.shape) is not None:
            opponent = _along_first(like(OPPONENT, x), slices[:3])
            hue = Gradient(axes=(1, 2))(opponent[1:]).reshape(HUE_RESPONSES, 1, *slices.shape[1:])
            slices = jnp.concatenate([opponent[:1], slices[3:]])
            hue = jnp.pad(hue, [(0, 0), (0, len(slices) - 1), (0, 0), (0, 0)])
        return jnp.pad(slices, [(0, 0), *margins_of(self.filters.shape[1:])], "symmetric"), hue


def _along_first(matrix: Array, stack: Array) -> Array:
    """The matrix, applied along the first axis of the stack."""
    return matmul(matrix, stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def _windows(extended: Array, size: Shape, more: Array | None) -> Array:
    """Each shift of the slices that a filter of this size meets, stacked, and then any `more`.

    Shifting along one axis at a time is twice as fast, and far less code to compile.
    """
    rows, columns = (n - k + 1 for n, k in zip(extended.shape[1:], size, strict=True))
    across = jnp.stack([extended[..., j : j + columns] for j in range(size[1])])
    across = lax.optimization_barrier(across)
    shifts = [across[..., i : i + rows, :] for i in range(size[0])]
    return jnp.concatenate(shifts if more is None else [*shifts, more])


def _overlaid(windows: Array, size: Shape) -> Array:
    """The adjoint of `_windows`."""

    def total(parts: Array, axis: int) -> Array:
        axes, last = range(1 - parts.ndim, 0), len(parts) - 1
        margins = ([(i, last - i) if a == axis else (0, 0) for a in axes] for i in range(last + 1))
        return sum_of(map(jnp.pad, parts, margins))

    across = total(windows.reshape(*size, *windows.shape[1:]), -2)
    return total(lax.optimization_barrier(across), -1)


def _lags(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of a filter's taps, a one at their distance down and across. And the same
    with the sign of the diagonal that they lie along."""
    taps = np.divmod(np.arange(height * width), width)
    rows, columns = (np.subtract.outer(v, v).ravel() for v in taps)
    ones = np.eye(height * width)[np.abs(rows) * width + np.abs(columns)]
    return ones, np.sign(rows * columns)[:, None] * ones
