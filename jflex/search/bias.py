"""How far the λ that best predicts the data lies below the one that best recovers x."""

from jflex.core.channels import may_be_channels
from jflex.methods.admm.grid import coupled_axes
from jflex.posing.problem import Problem

# Held-out rays favour too small a λ, however they are picked or scored, for two reasons. A ray sums
# along its path, so it shows the contrast that a prior removes from a region, but hardly the noise
# that the prior leaves. And an edge inside a voxel is best predicted by an x that overshoots. In a
# single slice that adds a few percent to the error; with a prior that joins the slices, up to 40%.
# The factor was set on the scans of `lam` in benchmarks/volumes.py.
_FOR_SCANNED_VOLUMES = 2.0


def bias_of(problem: Problem) -> float:
    """The factor by which the λ of cross-validation is to be raised."""
    shape, scanned = problem.x0.shape, problem.unweighted.structure().sums_along_rays
    if len(shape) != 3 or may_be_channels(min(shape)) or not scanned:
        return 1.0
    return _FOR_SCANNED_VOLUMES if coupled_axes(problem, problem.transform)[1] == (0, 1, 2) else 1.0
