"""Copies of ``(..., Y, X)`` at other sizes. Unlike ``adaptive.coarse``, every axis is halved."""

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

_SMOOTHING = 0.7
"""Chosen: a smoothed copy can be moved by a fraction of its pixels."""


def shrunk(image: Array, halvings: int = 1) -> Array:
    """Means of 2 by 2 pixels, so many times over. An odd axis is filled up with its last value."""
    for _ in range(halvings):
        padding = [(0, 0)] * (image.ndim - 2) + [(0, n % 2) for n in image.shape[-2:]]
        image = filters.binned(np.pad(image, padding, "edge") if np.any(padding) else image, (2, 2))
    return image


def smoothed(image: Array) -> Array:
    return filters.gaussian(image, (_SMOOTHING, _SMOOTHING))


def enlarged(image: Array, halvings: int, shape: Shape) -> Array:
    """The way back, by nearly linear interpolation."""
    if not halvings:
        return image
    factor = 2**halvings
    image = np.repeat(np.repeat(image, factor, -1), factor, -2)[..., : shape[-2], : shape[-1]]
    return filters.box(image, (factor + 1, factor + 1))


def spread(cells: Array, side: int, shape: Shape, deep: int = 1) -> Array:
    """The value of each cell at all its places in ``(Z, Y, X, ...)``."""
    for axis, count in ((2, side), (1, side), (0, deep)):
        cells = np.repeat(cells, count, axis) if count > 1 else cells
    return cells[tuple(map(slice, shape))]
