"""`deblur` and the tools for PSFs, which are clients of `solve`."""
