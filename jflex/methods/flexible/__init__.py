"""FLSQR, FLSMR and FGMRES: their options, the paper's hybrids, and the reweighted one."""
