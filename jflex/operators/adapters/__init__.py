"""Matrices, functions and other libraries' operators."""
