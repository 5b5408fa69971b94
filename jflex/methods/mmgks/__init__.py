"""All of MMGKS: its step, the subspace that it recycles, and the problem projected on that."""
