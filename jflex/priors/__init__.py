"""Transforms Ψ and the weights that stand in for ‖·‖ₚᵖ. Nothing here knows of solvers."""
