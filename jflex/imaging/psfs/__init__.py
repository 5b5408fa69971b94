"""Where a PSF comes from: a picture of a bead, or the blurred photograph itself. All is NumPy."""
