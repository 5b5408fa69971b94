"""All of ADMM: its step, the variables that it splits off, and its linear solve."""

from jflex.methods.admm.method import ADMM

__all__ = ["ADMM"]
