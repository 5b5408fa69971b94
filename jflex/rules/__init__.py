"""Choosing λ and the stopping step. Nothing here sees more than the projected problem."""
