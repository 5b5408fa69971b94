"""Where pickles name the sums and multiples of priors."""

from jflex.priors.base import Multiple, Sum

__all__ = ["Multiple", "Sum"]
