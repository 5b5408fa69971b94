"""Parallel, fan and cone beams."""
