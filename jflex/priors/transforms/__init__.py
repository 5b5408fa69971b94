"""The transforms Ψ in which a solution is sparse."""

from jflex.priors.transforms.base import AbstractTransform, Identity, Synthesis, as_transform
from jflex.priors.transforms.custom import Transform
from jflex.priors.transforms.dct import DCT
from jflex.priors.transforms.differences import Gradient

__all__ = [
    "DCT",
    "AbstractTransform",
    "Gradient",
    "Identity",
    "Synthesis",
    "Transform",
    "as_transform",
]
