"""Noise models: how far to trust each datum."""
