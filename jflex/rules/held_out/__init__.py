"""The rule that asks for cross-validation, and those that its trials hand to the solve."""

from jflex.rules.held_out.rule import HeldOut

__all__ = ["HeldOut"]
