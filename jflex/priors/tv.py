"""Total variation."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Axes, as_count
from jflex.core.numerics import sum_of
from jflex.priors.power import PowerPrior, as_power
from jflex.priors.transforms.differences import Gradient, Hessian

SMOOTHING = 7e-3


class TV(PowerPrior):
    """Total variation: the sum over pixels of |∇x|ᵖ, with ∇ as in `Gradient`.

    It keeps edges and flattens what lies between them (Rudin, Osher and Fatemi, 1992).

    Args:
        p: The power, in (0, 2]. Below 1 it suits objects made of flat regions.
        isotropic: Whether |∇x| is the length of the gradient. If not, each difference counts
            on its own, which favours edges along the axes.
        axes: As for `Gradient`.
        smoothing: As for `Lp`. The default is 7e-3, falling to 1e-3 as p falls from 1 to 0.5.
        order: 2 puts the Hessian in the place of ∇x. That turns the steps of a smooth slope into a
            ramp, but rounds edges. `TV() + 0.5 * TV(order=2)` has some of each.
        spacing: The voxel's size along each axis, for a stack whose slices are further apart than
            its pixels.
    """

    isotropic: bool = eqx.field(static=True)

    def __init__(
        self,
        p: ArrayLike = 1,
        *,
        isotropic: bool = True,
        axes: Axes = None,
        smoothing: ArrayLike | None = None,
        order: int = 1,
        spacing: ArrayLike | None = None,
    ) -> None:
        if as_count("order", order) > 2:
            raise ValueError(f"order must be 1 (the gradient) or 2 (the Hessian), but is {order}.")
        differences: Any = Gradient if order == 1 else Hessian
        # Smoothing lowers the contrast in proportion to εᵖ, so a smaller p gets a smaller ε.
        usual = SMOOTHING / 7 ** (2 - 2 * as_power(p)).clip(0, 1) ** 2
        self._set(p, differences(axes=axes, spacing=spacing), None, smoothing, usual)
        self.isotropic = bool(isotropic)

    def is_stationary(self) -> bool:
        return True

    def _pool(self, squares: Array) -> Array:
        return sum_of(squares) if self.isotropic else squares
