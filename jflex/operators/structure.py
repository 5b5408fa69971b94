"""What a solve may know of an operator beside its products, and how that combines."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import fftconvolve
from jaxtyping import Array

from jflex.core.inputs import Shape, numpy_for
from jflex.core.numerics import abs2, like, matched, square_root, times
from jflex.operators.linearity import Linearity


def _unknown(*_: Any) -> None:
    return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Structure:
    """What an operator knows of itself. It may gain fields.

    All but the last three are functions, so that nothing is computed until a solve asks. One that
    returns None says that A does not know, and so does each default.

    Attributes:
        linearity: How A treats a complex x. "complex" means A(ix) = i A(x). "real input" means
            that A ignores the imaginary part, so x is real. "real" is any other map that is linear
            over the reals, such as conjugation. With None, a probe finds out.
        gram_diagonal: From weights in `out_shape`, diag(Aᴴ W A), in a shape that broadcasts to
            `in_shape`. `MMGKS` preconditions with it, so an approximation will do. Without it, one
            random probe estimates its mean.
        gram_spectrum: The eigenvalues of a periodic convolution that is close to AᴴA, laid out as
            by `fftn` on a grid at least as large as x. An axis along which they do not vary may
            have length 1. `MMGKS` preconditions with them under `TV`.
        convolution_kernel: If A is a convolution, its kernel, with an axis for each of x's; or a
            typical one, if A is a blur that varies. `lam=None` then guards against noise that
            neighbours share, and looks for ringing.
        periodic_kernel: The kernel of a periodic convolution of which A is a part, with its centre
            at index 0, on a grid at least as large as x. Along an axis that A does not mix it may
            have length 1. Ax must be the first `out_shape` entries of its convolution with x, once
            x is padded with zeros at the far ends. `ADMM` needs it.
        data_mask: Which entries of the output are data, if some are only ever zero. `solve` gives
            the others weight 0.
        check_data: From b, a warning or an error if it looks wrong for A. It is not called if
            either is traced.
        unmeasured: From b, which entries look like zeros that stand for data never measured. Data
            of weight 0 arrive as NaN, and `solve` warns of any others.
        likely_faults: Why A might not explain its data, each with its cure, for the message of
            `POOR_FIT`.
        packed: The same map with only the outputs in `data_mask`, if that is worth it. Its method
            `pack` picks those from an array. A minimiser runs on it under white noise.
        region_of_interest: From x, the part on which a solve measures its change and its error.
            The default is all of it.
        sums_along_rays: Whether the data are line integrals. Held-out rays favour too small a λ
            for a volume, and `lam=None` corrects for that.
        dense: Whether A is made from a dense matrix. A small one may be solved directly.
        compiles_quickly: Whether a short first call matters more than the last bit of speed. For a
            small x that is taken to hold anyway, unless A is one of those two kinds.
    """

    linearity: Callable[[], Linearity | None] = _unknown
    gram_diagonal: Callable[[Array], Array | None] = _unknown
    gram_spectrum: Callable[[], Array | None] = _unknown
    convolution_kernel: Callable[[], Array | None] = _unknown
    periodic_kernel: Callable[[], Array | None] = _unknown
    data_mask: Callable[[], Array | None] = _unknown
    check_data: Callable[[np.ndarray], Any] = _unknown
    unmeasured: Callable[[np.ndarray], np.ndarray | None] = _unknown
    likely_faults: Callable[[], tuple[str, ...]] = tuple
    packed: Callable[[], Any] = _unknown
    region_of_interest: Callable[[Array], Array] = lambda x: x
    sums_along_rays: bool = False
    dense: bool = False
    compiles_quickly: bool = False

    @classmethod
    def of(cls, A: Any) -> Self:
        """All that the operator A states, whether in its `structure` or by overriding a method."""
        stated = vars(A.structure())
        return cls(**{name: getattr(A, name) if callable(v) else v for name, v in stated.items()})

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **fields)


def if_known(combine: Callable[..., Any], *hints: Callable[..., Any]) -> Callable[..., Any]:
    """The hint that combines the results of these, or that is None if any of them is."""

    def hint(*arguments: Any) -> Any:
        results = [each(*arguments) for each in hints]
        return None if any(result is None for result in results) else combine(*results)

    return hint


def made_from(parts: Sequence[Structure]) -> Structure:
    """What holds for any operator that is made from these."""
    return Structure(
        likely_faults=lambda: tuple({f: 0 for part in parts for f in part.likely_faults()}),
        sums_along_rays=any(part.sums_along_rays for part in parts),
        dense=any(part.dense for part in parts),
    )


def on_one_x(parts: Sequence[Structure]) -> Structure:
    """What holds for any operator that applies each of these to x."""

    def linearity() -> Linearity | None:
        kinds = {part.linearity() for part in parts}
        return kinds.pop() if len(kinds) == 1 else "real"

    def region(x: Array) -> Array:
        shapes = {jax.eval_shape(lambda p=part: p.region_of_interest(x)).shape for part in parts}
        return parts[0].region_of_interest(x) if len(shapes) == 1 else x

    return made_from(parts).replace(linearity=linearity, region_of_interest=region)


def of_multiple(c: Array, A: Structure) -> Structure:
    """The structure of c A, but for its packed form."""

    def scaled(kernel: Array) -> Array:
        return jnp.multiply(*matched(c, kernel))

    return A.replace(
        gram_diagonal=lambda weights: A.gram_diagonal(like(abs2(c), weights) * weights),
        gram_spectrum=if_known(lambda spectrum: times(abs2(c), spectrum), A.gram_spectrum),
        convolution_kernel=if_known(scaled, A.convolution_kernel),
        periodic_kernel=if_known(scaled, A.periodic_kernel),
    )


def of_sum(A: Structure, B: Structure) -> Structure:
    """The structure of A + B."""

    def bound(a: Array, b: Array) -> Array:  # on ‖Av + Bv‖², from ‖Av‖² and ‖Bv‖²
        return jnp.add(*map(square_root, jnp.broadcast_arrays(*matched(a, b)))) ** 2

    def added(a: Array, b: Array, centred: bool = True) -> Array:
        def padded(kernel: Array) -> Array:
            sizes = zip(kernel.shape, map(max, a.shape, b.shape), strict=True)
            margins = [(lead := centred * (n // 2 - k // 2), n - k - lead) for k, n in sizes]
            return jnp.pad(kernel, margins)

        return jnp.add(*matched(padded(a), padded(b)))

    def on_one_grid(a: Array, b: Array) -> Array | None:
        fits = all(m == n or 1 in (m, n) for m, n in zip(a.shape, b.shape, strict=True))
        return added(a, b, centred=False) if fits else None

    return on_one_x([A, B]).replace(
        gram_diagonal=if_known(bound, A.gram_diagonal, B.gram_diagonal),
        gram_spectrum=if_known(if_alike(bound), A.gram_spectrum, B.gram_spectrum),
        convolution_kernel=if_known(added, A.convolution_kernel, B.convolution_kernel),
        periodic_kernel=if_known(on_one_grid, A.periodic_kernel, B.periodic_kernel),
        data_mask=if_known(lambda a, b: numpy_for(a, b).logical_or(a, b), A.data_mask, B.data_mask),
        check_data=lambda b: (A.check_data(b), B.check_data(b)),
        unmeasured=if_known(np.logical_and, A.unmeasured, B.unmeasured),
    )


def of_product(A: Structure, B: Structure, between: Shape) -> Structure:
    """The structure of A B, but for its linearity. B's output has the shape `between`."""

    def diagonal(weights: Array) -> Array | None:
        # This takes A's columns to be orthogonal. A blur would add up neighbours, which are not.
        own = A.gram_diagonal(weights) if B.convolution_kernel() is None else None
        return None if own is None else B.gram_diagonal(jnp.broadcast_to(own, between))

    def convolved(a: Array, b: Array) -> Array:
        return fftconvolve(*matched(a, b))

    kernel = if_known(convolved, A.convolution_kernel, B.convolution_kernel)
    spectrum = if_known(if_alike(times), A.gram_spectrum, B.gram_spectrum)
    return made_from([A, B]).replace(
        gram_diagonal=diagonal,
        gram_spectrum=lambda: None if B.convolution_kernel() is None else spectrum(),
        convolution_kernel=kernel,
        data_mask=A.data_mask,
        check_data=A.check_data,
        unmeasured=A.unmeasured,
        region_of_interest=B.region_of_interest,
    )


def of_adjoint(A: Structure, square: bool) -> Structure:
    """The structure of Aᴴ. That of a `square` convolution is a convolution too."""
    kernel = if_known(lambda k: jnp.flip(k).conj() if square else None, A.convolution_kernel)
    return made_from([A]).replace(
        linearity=lambda: "complex" if A.linearity() == "complex" else "real",
        convolution_kernel=kernel,
        gram_spectrum=lambda: None if kernel() is None else A.gram_spectrum(),
    )


def if_alike(combine: Callable[..., Array]) -> Callable[..., Array | None]:
    """`combine`, for spectra that lie on one grid. For others the result is None."""
    return lambda *spectra: combine(*spectra) if len({s.shape for s in spectra}) == 1 else None
