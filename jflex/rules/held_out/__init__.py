"""Choosing λ, or the stopping step, by the error on data that a trial solve was not shown."""

from jflex.rules.held_out.rule import HeldOut

__all__ = ["HeldOut"]
