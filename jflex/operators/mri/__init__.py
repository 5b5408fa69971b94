"""Sampled k-space."""
