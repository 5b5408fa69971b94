"""Flexible Krylov solvers for ℓp-regularised inverse problems, in JAX.

Public is what `__all__` lists here, in `jflex.problems` and in `jflex.plot`. All else is private.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jflex.core.interrupts import quietly_interruptible as _quietly_interruptible

with _quietly_interruptible():
    from jflex.core.solution import Decomposition, History, Scores, Solution, Status
    from jflex.imaging.deblur import deblur
    from jflex.imaging.psfs.bead import psf_from_bead
    from jflex.imaging.psfs.blind import estimate_psf
    from jflex.imaging.psfs.microscope import microscope_psf
    from jflex.krylov.projected import Projected
    from jflex.methods.admm.method import ADMM
    from jflex.methods.base import Iterate, Method
    from jflex.methods.flexible.method import FGMRES, FLSMR, FLSQR
    from jflex.methods.irn import IRN, PIRN
    from jflex.methods.mmgks.method import MMGKS
    from jflex.methods.preconditioner import Preconditioner, PreconditionerContext
    from jflex.methods.proximal import FISTA, SpaRSA
    from jflex.moved import forward_old_paths as _forward_old_paths
    from jflex.noise.base import NoiseContext, NoiseModel
    from jflex.noise.outliers import Outliers
    from jflex.noise.poisson import Poisson
    from jflex.operators.adapters.convert import as_operator, check_adjoint
    from jflex.operators.base import Operator
    from jflex.operators.blur.uniform import Blur
    from jflex.operators.blur.varying import VaryingBlur
    from jflex.operators.mri.fourier import Fourier
    from jflex.operators.stacked import stack
    from jflex.operators.structure import Structure
    from jflex.operators.tomography.cone_beam import ConeBeam
    from jflex.operators.tomography.planar import FanBeam, ParallelBeam
    from jflex.posing.problem import Problem
    from jflex.priors.base import Prior, Reweighted, WeightContext
    from jflex.priors.denoising.denoiser import Denoiser
    from jflex.priors.experts import FieldOfExperts
    from jflex.priors.lp import GroupLp, Lp
    from jflex.priors.transforms.custom import Transform
    from jflex.priors.transforms.dct import DCT
    from jflex.priors.transforms.differences import Gradient
    from jflex.priors.tv import TV
    from jflex.priors.wavelet import Wavelet
    from jflex.rules.base import Rule
    from jflex.rules.discrepancy import Discrepancy, Secant
    from jflex.rules.gcv import GCV, WGCV
    from jflex.rules.optimal import Optimal
    from jflex.rules.stopping import SmallChange, SmallResidual, StopContext, StoppingRule
    from jflex.search.held_out import HeldOut
    from jflex.solver.solve import solve

__version__ = "0.2.0"

__all__ = [
    "ADMM",
    "DCT",
    "FGMRES",
    "FISTA",
    "FLSMR",
    "FLSQR",
    "GCV",
    "IRN",
    "MMGKS",
    "PIRN",
    "TV",
    "WGCV",
    "Blur",
    "ConeBeam",
    "Decomposition",
    "Denoiser",
    "Discrepancy",
    "FanBeam",
    "FieldOfExperts",
    "Fourier",
    "Gradient",
    "GroupLp",
    "HeldOut",
    "History",
    "Iterate",
    "Lp",
    "Method",
    "NoiseContext",
    "NoiseModel",
    "Operator",
    "Optimal",
    "Outliers",
    "ParallelBeam",
    "Poisson",
    "Preconditioner",
    "PreconditionerContext",
    "Prior",
    "Problem",
    "Projected",
    "Reweighted",
    "Rule",
    "Scores",
    "Secant",
    "SmallChange",
    "SmallResidual",
    "Solution",
    "SpaRSA",
    "Status",
    "StopContext",
    "StoppingRule",
    "Structure",
    "Transform",
    "VaryingBlur",
    "Wavelet",
    "WeightContext",
    "as_operator",
    "check_adjoint",
    "deblur",
    "estimate_psf",
    "microscope_psf",
    "psf_from_bead",
    "solve",
    "stack",
]

_forward_old_paths()


def __getattr__(name: str) -> _ModuleType:
    """`jflex.problems` and `jflex.plot`, imported on first use."""
    if name in ("plot", "problems"):
        return _importlib.import_module(f"jflex.{name}")
    raise AttributeError(f"module 'jflex' has no attribute {name!r}")
