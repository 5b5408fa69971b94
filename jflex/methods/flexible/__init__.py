"""FLSQR, FLSMR and FGMRES: their options, the paper's hybrids, and the reweighted one."""

from jflex.methods.flexible.method import FGMRES, FLSMR, FLSQR

__all__ = ["FGMRES", "FLSMR", "FLSQR"]  # pickles name them here
