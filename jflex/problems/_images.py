"""Test images, as NumPy arrays with values from 0 to 1."""

import numpy as np

from jflex.problems._arguments import require_size

# Toft's modified Shepp-Logan phantom: value, semi-axes, centre, and rotation in degrees.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)

# A spacecraft of rectangles, painted in order: value, half-sides and centre.
_CRAFT = (
    (0.6, 0.62, 0.012, 0.0, 0.0),
    (0.4, 0.2, 0.09, -0.42, 0.0),
    (0.45, 0.2, 0.09, 0.42, 0.0),
    (0.15, 0.012, 0.09, -0.42, 0.0),
    (0.15, 0.012, 0.09, 0.42, 0.0),
    (0.9, 0.01, 0.2, 0.0, 0.35),
    (0.75, 0.11, 0.24, 0.0, 0.0),
    (1.0, 0.06, 0.05, 0.0, 0.12),
    (0.3, 0.07, 0.03, 0.0, -0.1),
    (0.85, 0.08, 0.02, 0.0, 0.53),
)


def _frame(size: int, x0: float, y0: float, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates of [−1, 1]², moved to (x0, y0) and turned."""
    line = np.linspace(-1, 1, size)
    point = (line[None, :] - x0 + 1j * (line[::-1, None] - y0)) * np.exp(-1j * np.deg2rad(degrees))
    return point.real, point.imag


def shepp_logan(size: int = 256) -> np.ndarray:
    """Toft's modified Shepp-Logan head phantom."""
    require_size(size, 2)
    image = np.zeros((size, size))
    for value, a, b, x0, y0, degrees in _HEAD:
        x, y = _frame(size, x0, y0, degrees)
        image += value * ((x / a) ** 2 + (y / b) ** 2 <= 1)
    return np.abs(image.round(12))


def sparse_scene(size: int = 256) -> np.ndarray:
    """A spacecraft on a black sky. About 7% of its pixels are not zero."""
    require_size(size, 8)
    image = np.zeros((size, size))
    x, y = _frame(size, 0, 0, 35)
    for value, a, b, x0, y0 in _CRAFT:
        image[(np.abs(x - x0) <= a) & (np.abs(y - y0) <= b)] = value
    return image


def camera(size: int = 256) -> np.ndarray:
    """scikit-image's camera photograph, averaged down from 512 × 512. It needs scikit-image."""
    require_size(size)
    try:
        import skimage.data
        import skimage.transform
    except ImportError as error:
        raise ImportError(
            "The camera photograph comes with scikit-image. Install it: pip install scikit-image."
        ) from error
    return skimage.transform.resize_local_mean(skimage.data.camera() / 255, (size, size))
