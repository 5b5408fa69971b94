"""Priors that are given by a denoiser, and the network that ships as one."""
