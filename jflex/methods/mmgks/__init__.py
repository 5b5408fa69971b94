"""All of MMGKS: its step, the subspace that it recycles, and the problem projected on that."""

from jflex.methods.mmgks.method import MMGKS

__all__ = ["MMGKS"]  # pickles name it here
