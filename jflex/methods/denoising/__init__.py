"""The method that serves a `Denoiser`."""
