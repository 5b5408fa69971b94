"""`init` and `step` for each method, made of operators, priors, Krylov processes and rules."""
