"""`solve`: it checks its arguments, chooses a method, compiles, and runs the loop."""
