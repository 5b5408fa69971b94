"""Clean scenes for the denoiser to learn from: grey, complex or in colour."""

import numpy as np
from drawing import drawn
from PIL import Image
from scipy import ndimage

SIZES = (1, 0.7, 0.5, 0.35)  # a photograph is smooth at full size, and busier when shrunk
DRAWINGS, DRAWN_SHARE = 200, 0.15


class Scenes:
    """Cuts squares from these RGB photographs, and from generated pictures."""

    def __init__(self, photographs: list[np.ndarray], seed: int, drawings: int = DRAWINGS) -> None:
        rng = np.random.default_rng(seed)
        self.photographs = [_resized(p / p.max(), size) for p in photographs for size in SIZES]
        if max(min(p.shape[:2]) for p in self.photographs) < 128:
            raise ValueError("No photograph has 128 rows and columns. Add larger ones.")
        self.drawings = [drawn(rng).astype("f2") for _ in range(drawings)]

    def draw(
        self, rng: np.random.Generator, side: int, kind: str, drawn_share: float = DRAWN_SHARE
    ) -> np.ndarray:
        """A "grey", "complex" or "colour" scene, with values up to about 1."""
        pool = self.drawings if rng.random() < drawn_share else self.photographs
        x = self._busy(rng, pool, side) * rng.uniform(0.8, 1.4)
        if kind == "colour" and rng.random() < 0.08:  # unrelated channels, such as stains
            return np.dstack([self.draw(rng, side, "grey") for _ in range(3)])
        if kind == "colour":
            return x[..., rng.permutation(3)] if rng.random() < 0.3 else x
        x = x @ rng.dirichlet([1, 2, 0.5])
        return x if kind == "grey" else x * np.exp(1j * _phase(rng, x, self._busy(rng, pool, side)))

    def _busy(self, rng: np.random.Generator, pool: list[np.ndarray], side: int) -> np.ndarray:
        """A square, turned and mirrored at random. Most flat ones are thrown back."""
        while True:
            picture = pool[rng.integers(len(pool))]
            if min(picture.shape[:2]) < side:
                continue
            row, column = (rng.integers(n - side + 1) for n in picture.shape[:2])
            x = picture[row : row + side, column : column + side].astype("f4")
            if rng.random() < np.abs(np.diff(x[..., 1])).mean() / 0.02 + 0.05:
                return np.rot90(x[:: rng.choice([1, -1])], rng.integers(4))


def _resized(picture: np.ndarray, size: float) -> np.ndarray:
    shape = round(size * picture.shape[1]), round(size * picture.shape[0])
    planes = (Image.fromarray(p).resize(shape, Image.BICUBIC) for p in np.moveaxis(picture, 2, 0))
    return np.dstack([*planes]).astype("f2")


def _phase(rng: np.random.Generator, x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """As in MRI: mostly smooth, with some that follows the tissue and some that does not."""
    smooth = ndimage.zoom(rng.standard_normal((3, 3)), len(x) / 3) * rng.uniform(0, 1)
    detail = rng.normal(0, 0.4) * x + rng.normal(0, 0.3) * other[..., 1]
    return 7 * rng.random() + smooth + detail
