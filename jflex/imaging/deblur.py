"""`deblur`: `solve`, with the choices that suit a photograph or a microscope's stack."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array, broadcasts, is_traced, numpy_for
from jflex.core.solution import Solution, with_estimate
from jflex.imaging.pictures.axes import aligned, are_stains
from jflex.imaging.pictures.defaults import with_defaults
from jflex.imaging.pictures.frame import Frame
from jflex.imaging.pictures.planning import Plan, obstacle_to_reshaping
from jflex.imaging.pictures.restoring import by_channels, restored
from jflex.imaging.pictures.srgb import Srgb
from jflex.imaging.pictures.tone import ENOUGH, srgb_share
from jflex.imaging.psfs.blind import FAULTS_OF_AN_ESTIMATE, estimated
from jflex.posing.data import as_pair, as_weights, unmask
from jflex.search.held_out import HeldOut
from jflex.solver.calling import call_with_automatic_sharding
from jflex.solver.solve import check_choices


def deblur(
    image: ArrayLike,
    psf: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    srgb: bool | None = False,
    spacing: ArrayLike | Sequence[float] | None = None,
    tile: int | bool | None = None,
    **options: Any,
) -> Solution:
    """Undo a blur, known or not, with nothing to tune.

    This is `solve` by `ADMM`, with an unknown boundary, `Outliers` and total variation. For a
    signal or a stack that is `TV(smoothing=0.07)`. A picture is then refined by three passes of the
    network of `Denoiser.pretrained()`, which count as part of the last step. It ignores pixels that
    are NaN, masked, or clipped at the image's highest value, and keeps x from going far below the
    darkest level that the data support. Those choices may improve between releases.
    The solution's x has the image's shape and units, as floats, and is not clipped to its dtype's
    range.

    Args:
        image: A signal, a picture or a volume, of any dtype, with or without channels.
        psf: The blur, with an axis for each of the image's but the channels, and its centre at
            index `size // 2`. It is scaled to sum to 1. With `channel_axis` it may have that axis
            too. Each channel is then restored alone, with its own PSF and its own λ, and the
            solution's `lam` is their median. With None, `estimate_psf` finds it in a picture, and
            the solution's `psf` holds it. That cannot run under `jit`. In a night scene with
            clipped lights, data near them then get less weight, unless `weights` or `noise` is set.
        channel_axis: The axis of colours, bands or stains. Alpha is one more of them. With None,
            an image with one axis more than the PSF has its channels last or first, if that axis
            is at most 4 long. Spare axes of length 1 are ignored. With no `prior`, `lam` or `srgb`,
            and outside `jit`, channels that share little detail are restored alone too.
        srgb: Whether the image is coded as sRGB, as nearly every JPEG and PNG from a camera is.
            It is then decoded to light, deblurred, and coded again. White is the largest integer
            of its dtype, or 1 for floats. `x0`, `x_true` and `bounds` are coded like the image.
            λ, the noise and the solution's norms refer to light, of which white is 1. Unless
            `weights` or `noise` is given, the noise is taken to grow with the light. A camera's own
            curve may be nearer to no coding at all, so with None the fit chooses, and the
            solution's `srgb` says which.
        spacing: The voxel's size along each blurred axis, in any unit. It tells the default prior
            that a stack's slices are further apart than its pixels.
        tile: The largest side of the overlapping tiles to work in, or False for none. With None,
            an image from about half a megapixel up is tiled if the options allow. The tiles share
            one λ, which a few of them choose. `steps` is then the most that a tile took, and the
            norms in the solution are estimates.
        **options: `boundary` as for `Blur`, and any keyword of `solve`. Arrays that stand for x
            have the image's shape, and a prior that names no axes leaves the channels apart.
            `noise=None` trusts outliers. `weights` takes the place of the search for clipped
            pixels, and `bounds`, even if None, that of the floor. With `weights` or `noise`, edges
            that fade into a dark surround are not brightened. `progress` counts tiles if there
            are any, and in a terminal it does so unasked.
    """
    check_choices(*map(options.get, ("prior", "method", "noise")))
    restore = functools.partial(_with_psf, image, channel_axis, spacing, tile, set(options))
    if psf is not None and srgb is not None:
        return restore(psf, srgb, options)

    weights = as_weights(options.get("weights"), None, np.shape(image))
    if psf is not None:
        values, kept = unmask("image", image)
        blur, axes = _on_axes(psf, values.shape, channel_axis, options)
        known = as_weights(weights, kept, values.shape)
        known = None if known is None else known.astype(bool)
        coded = srgb_share(image, values, known, blur, axes) > ENOUGH
        curves = (functools.partial(restore, psf, each, options) for each in (True, False))
        solution = (
            lax.cond(coded, *curves) if is_traced(coded) else restore(psf, bool(coded), options)
        )
        return dataclasses.replace(solution, srgb=jnp.asarray(coded))

    unmasked = weights is None or is_traced(weights) or is_traced(image)
    seen = image if unmasked else np.ma.masked_where(weights == 0, image)
    estimate = estimated(seen, None, channel_axis, srgb)
    if options.get("lam") is None and estimate.safety is not None:
        options["lam"] = HeldOut(safety=estimate.safety)
    if not {"weights", "noise"} & set(options):
        options["weights"] = estimate.weights
    if estimate.inside is not None:
        options["weights"] = as_weights(options.get("weights"), estimate.inside, np.shape(image))
    solution = restore(estimate.psf, estimate.srgb, options)
    if estimate.inside is not None:  # the bars were never blurred
        x = jnp.where(estimate.inside, solution.x, np.asarray(image, solution.x.dtype))
        solution = dataclasses.replace(solution, x=x)
    found, chosen = jax.device_put((estimate.psf, estimate.srgb if srgb is None else None))
    remark = f"{estimate.fault} {estimate.remark}".strip()
    return with_estimate(solution, found, chosen, remark, FAULTS_OF_AN_ESTIMATE)


def _with_psf(
    image: Any,
    channel_axis: int | None,
    spacing: Any,
    tile: int | bool | None,
    given: set[str],
    psf: Any,
    srgb: bool,
    options: dict[str, Any],
) -> Solution:
    """`deblur` once it has a PSF and a tone curve. `given` names the options of its caller."""
    source, (image, kept), options = image, unmask("image", image), dict(options)
    psf, axes = _on_axes(psf, image.shape, channel_axis, options)
    coding = Srgb.of(source, image, axes) if srgb else None
    boundary = options.pop("boundary", "unknown")
    automatic = not srgb and options.get("prior") is None and options.get("lam") is None

    def solved(image: Array, options: dict[str, Any]) -> Solution:
        options = with_defaults(options, image, axes, spacing, srgb)
        frame = _frame_of(image, kept, options)
        plan = Plan(
            *(axes, boundary, tile, options, obstacle_to_reshaping(frame, axes, boundary, options)),
            find_clipped="weights" not in given,
            find_floor="bounds" not in given,
            find_outliers="noise" not in given and frame.noise is not None,
            find_shade=boundary == "unknown" and not {"weights", "noise"} & given,
            shot_noise=srgb and not {"weights", "noise"} & given,
        )
        apart = automatic and not plan.obstacle and are_stains(image, axes)
        light = coding.as_light(frame) if coding else frame
        solution = by_channels(functools.partial(restored, plan=plan), light, psf, axes, apart)
        x = coding.coded(solution.x) if coding else solution.x
        return dataclasses.replace(solution, x=frame.within_bounds(x))

    solution = call_with_automatic_sharding(solved, image, options)
    return solution if is_traced(solution.x) else jax.device_put(solution)


def _frame_of(image: Array, kept: Any, options: dict[str, Any]) -> Frame:
    """The image, with all that belongs to its pixels taken out of the options."""

    def spread(name: str, value: Any) -> Any:
        if np.ndim(value) == 0 or not broadcasts(np.shape(value), image.shape):
            return value
        return numpy_for(value).broadcast_to(as_array(name, value, finite=False), image.shape)

    names = "weights", "x0", "x_true", "bounds", "noise"
    weights, x0, x_true, bounds, noise = (options.pop(name, None) for name in names)
    bounds = tuple(spread("bounds", bound) for bound in as_pair(bounds))
    if noise is not None and noise.pointwise:
        noise = jax.tree.map(functools.partial(spread, "noise"), noise)
    x0, x_true = (a if a is None else as_array(n, a) for n, a in (("x0", x0), ("x_true", x_true)))
    return Frame(image, as_weights(weights, kept, image.shape), None, x0, x_true, bounds, noise)


def _on_axes(
    psf: Any, shape: Shape, channel_axis: int | None, options: dict[str, Any]
) -> tuple[Array, Shape]:
    """The PSF, with an axis for each of the image's and a sum of 1; and the axes that it blurs."""
    psf = as_array("psf", psf)
    psf = numpy_for(psf).asarray(psf)
    psf, axes = aligned(psf, shape, channel_axis, options.get("prior") is not None)
    total = psf.sum(axes, keepdims=True)
    if not is_traced(psf) and np.any(abs(total) <= 1e-3 * abs(psf).sum(axes, keepdims=True)):
        raise ValueError(
            "psf sums to zero, so it is no blur and cannot be scaled to sum to 1. Check its "
            "source; or, to use it as it is, call solve(Blur(psf, image.shape), image)."
        )
    return psf / total, axes
