"""Convolutions, and blurs that vary across the field."""
