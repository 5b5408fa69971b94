"""The transforms Ψ in which a solution is sparse."""
