"""Cross-validation: the trials behind `lam=None`, as the first phases of the solver's loop.

It knows a method only by the iterates that the loop shows it.
"""
