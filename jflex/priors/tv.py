"""Total variation."""

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jflex._inputs import (
    Axes,
)
from jflex.priors.power import PowerPrior
from jflex.priors.transforms import Gradient

SMOOTHING = 7e-3


class TV(PowerPrior):
    """Total variation: the sum over pixels of |∇x|ᵖ, with ∇ as in `Gradient`.

    Args:
        p: The power, in (0, 2]. Below 1 it suits objects made of flat regions.
        isotropic: Whether |∇x| is the length of the gradient. If not, each difference counts
            on its own, which favours edges along the axes.
        axes: As for `Gradient`.
        smoothing: As for `Lp`. The default is 7e-3.
    """

    isotropic: bool = eqx.field(static=True)

    def __init__(
        self,
        p: ArrayLike = 1,
        *,
        isotropic: bool = True,
        axes: Axes = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        self._set(p, Gradient(axes=axes), None, smoothing, SMOOTHING)
        self.isotropic = bool(isotropic)

    def _pool(self, squares: Array) -> Array:
        return sum(squares[1:], squares[0]) if self.isotropic else squares
