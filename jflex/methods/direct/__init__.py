"""Small dense problems, solved to the end by factorising their matrix."""
