"""What A is. Nothing here knows of solvers."""
