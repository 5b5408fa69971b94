"""All of ADMM: its step, the variables that it splits off, and its linear solve."""
