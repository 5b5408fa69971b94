"""How fast continuation lowers λ, how it scores each stage, and how far its choice is too low.

The comments say why each number exists. Their values are empirical: they were set on the problems
of benchmarks/automatic_set.py and on the pictures of benchmarks/measured.py.
"""

import math
from typing import NamedTuple

from jflex.core.channels import may_be_channels
from jflex.methods.admm.grid import coupled_axes
from jflex.methods.base import Method
from jflex.posing.problem import Problem, has_inverse

# Held-out rays favour too small a λ, however they are picked or scored, for two reasons. A ray sums
# along its path, so it shows the contrast that a prior removes from a region, but hardly the noise
# that the prior leaves. And an edge inside a voxel is best predicted by an x that overshoots. In a
# single slice that adds a few percent to the error; with a prior that joins the slices, up to 40%.
# The factor was set on the scans of `lam` in benchmarks/volumes.py.
_FOR_SCANNED_VOLUMES = 2.0


class Schedule(NamedTuple):
    """The defaults are for a convex prior, and a method that follows a new λ in a few steps.

    Attributes:
        least_steps: In a stage.
        most_steps: In a stage.
        largest_gap: A stage also waits for the method's `Iterate.gap` to fall to this.
        stride: The octaves by which λ falls from one stage to the next, near the best λ.
        settled: A stage ends once a few more steps like the latest would add less than this share
            to the distance that x has moved in it.
        lag: x has then not quite converged, and is like the minimiser for a λ that is this many
            octaves higher. The chosen λ is raised by as much.
        overfit_penalty: The score rises by this share of each fall in the log of the training
            error. A datum's neighbours predict it even when each of them is fitted exactly, so too
            small a λ harms the validation error much less than it harms x.
        least_penalty: The least that this penalty is for each octave. Without it, an error that
            falls only because x is still converging would favour ever smaller λ.
        steepness: Of the score below the best λ. See `Curve.extended`.
        negligible: The final solve stops once a step moves x by this share of what halving λ last
            moved it, since λ itself is known no better.
        loosest: The largest tolerance that this may give.
    """

    least_steps: int
    most_steps: int
    largest_gap: float = math.inf
    stride: float = 1
    settled: float = 0.6
    lag: float = 1 / 16
    overfit_penalty: float = 0.07
    least_penalty: float = 0.002
    steepness: float = 0.1
    negligible: float = 0.07
    loosest: float = 5e-3


def schedule_for(problem: Problem, method: Method, trials: int) -> Schedule:
    # Steps are cheap where data are few, and such problems are often badly conditioned.
    usual = Schedule(2 + trials, 4 * (2 + trials))
    if problem.prior.curves_down():  # under a nonconvex penalty, noise comes in suddenly as λ falls
        return usual._replace(stride=0.5, settled=0.3, lag=0, steepness=1.5, loosest=1e-3)
    if not method.creeps:
        return usual
    # Longer stages, or what x gains by converging is credited to the lower λ.
    slow = usual._replace(settled=0.2, overfit_penalty=0.055, least_penalty=0.0005, negligible=0.04)
    if not has_inverse(problem):
        return slow
    # Coefficients near zero move so slowly that short steps say little. The gap does tell.
    return slow._replace(least_steps=3, most_steps=40, largest_gap=0.1, settled=usual.settled)


def bias_of(problem: Problem) -> float:
    """The factor by which the λ of cross-validation is to be raised."""
    shape, scanned = problem.x0.shape, problem.unweighted.structure().sums_along_rays
    if len(shape) != 3 or may_be_channels(min(shape)) or not scanned:
        return 1.0
    return _FOR_SCANNED_VOLUMES if coupled_axes(problem, problem.transform)[1] == (0, 1, 2) else 1.0
