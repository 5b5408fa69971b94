"""Generated pictures, of the kinds that photographs lack: phantoms, print, stripes and specks."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

SIDE, FINER = 192, 3  # they are drawn on a finer grid, so that edges fall inside pixels


def drawn(rng: np.random.Generator) -> np.ndarray:
    """One of them, as RGB from 0 to 1."""
    kind = (_flat_shapes, _flat_shapes, _striped_shapes, _strokes, _specks)[rng.integers(5)]
    return kind(rng).reshape(SIDE, FINER, SIDE, FINER, 3).mean((1, 3)).clip(0, 1)


def _labels(rng: np.random.Generator, count: int) -> np.ndarray:
    """Ellipses and polygons of all sizes, numbered from 1. The smaller ones lie on top."""
    canvas = Image.new("I", (SIDE * FINER,) * 2)
    pen = ImageDraw.Draw(canvas)
    radii = np.sort(FINER * 1.5 * (SIDE / 5) ** rng.random(count))[::-1]
    for label, radius in enumerate(radii, 1):
        corners = rng.choice([3, 4, 60, 60, 60])
        turns = np.exp(2j * np.pi * (np.arange(corners) + 0.5) / corners)
        outline = radius * (turns.real + 1j * rng.uniform(0.3, 1) * turns.imag)
        tilt = np.exp(2j * np.pi * rng.random()) if rng.random() < 0.8 else 1
        centre = rng.random(2) @ [1, 1j] * SIDE * FINER
        pen.polygon([(z.real, z.imag) for z in centre + tilt * outline], label)
        if radius > 15 * FINER and rng.random() < 0.3:  # a shell, such as a skull
            inner = centre + tilt * outline * rng.uniform(0.8, 0.95)
            pen.polygon([(z.real, z.imag) for z in inner], int(rng.integers(count)))
    return np.asarray(canvas)


def _colours(rng: np.random.Generator, count: int) -> np.ndarray:
    """Mostly near one another, with a few far off."""
    greys = 0.4 + 0.12 * rng.standard_t(2, (count + 1, 1))
    return (greys + rng.uniform(0, 0.2) * rng.standard_normal((count + 1, 3))).clip(0, 1)


def _flat_shapes(rng: np.random.Generator) -> np.ndarray:
    count = rng.integers(15, 90)
    return _colours(rng, count)[_labels(rng, count)]


def _striped_shapes(rng: np.random.Generator) -> np.ndarray:
    """Like cloth, with folds that bend its stripes."""
    count, side = rng.integers(15, 50), SIDE * FINER
    labels = _labels(rng, count)
    folds = ndimage.zoom(rng.standard_normal((2, 6, 6)), (1, side / 6, side / 6))
    places = (np.indices(labels.shape) / FINER + rng.uniform(1, 7) * folds).T @ [1, 1j]
    waves = np.exp(2j * np.pi * rng.random(count + 1)) * 2 * np.pi
    waves /= 2.5 * 5 ** rng.random(count + 1)
    depths = rng.uniform(-0.1, 0.25, count + 1).clip(0)
    stripes = depths[labels] * np.tanh(1.5 * np.sin((places * waves[labels]).real))
    return _colours(rng, count)[labels] + stripes[..., None] + 0.08 * folds[0, ..., None]


def _strokes(rng: np.random.Generator) -> np.ndarray:
    """Short ones like print, or long ones like filaments."""
    canvas, length = Image.new("L", (SIDE * FINER,) * 2), int(rng.choice([4, 8, 60]))
    pen, width = ImageDraw.Draw(canvas), int(rng.integers(2, 8))
    for _ in range(rng.integers(400, 1600) // length):
        headings = 7 * rng.random() + np.cumsum(rng.standard_normal(length)) * 4 / length
        path = FINER * (SIDE * rng.random(2) @ [1, 1j] + 2.5 * np.cumsum(np.exp(1j * headings)))
        pen.line([(z.real, z.imag) for z in path], int(rng.integers(130, 256)), width, "curve")
    ink = np.asarray(canvas)[..., None] / 255 * rng.uniform(0.5, 0.9, 3)
    return 0.05 + ink if rng.random() < 0.5 else 0.95 - ink


def _specks(rng: np.random.Generator) -> np.ndarray:
    """Like stars or vesicles, on a faint glow."""
    side, count = SIDE * FINER, rng.integers(40, 500)
    points, width = np.zeros((side, side, 3)), FINER * rng.uniform(0.3, 1.6)
    brightness = 0.1 * rng.pareto(1.5, (count, 1)) * rng.uniform(0.5, 1, (count, 3))
    points[tuple(rng.integers(side, size=(2, count)))] = brightness
    haze = rng.uniform(0, 0.15) * ndimage.zoom(rng.random((8, 8)), side / 8)[..., None]
    return haze + 2 * np.pi * width**2 * ndimage.gaussian_filter(points, (width, width, 0))
