"""Changing the resolution of arrays along y and x.

After k *halvings*, a pixel is the mean of 2ᵏ by 2ᵏ pixels of the frame. Both axes are always
halved, however short they are, and z never is.
"""

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

_SMOOTHING_SIGMA = 0.7
"""Chosen, in pixels. It suppresses aliasing enough that an image can be interpolated."""


def downsampled(image: Array, halvings: int = 1) -> Array:
    """Halve ``(..., Y, X)`` repeatedly. An axis of odd length first repeats its last pixel."""
    for _ in range(halvings):
        padding = [(0, 0)] * (image.ndim - 2) + [(0, n % 2) for n in image.shape[-2:]]
        image = filters.binned(np.pad(image, padding, "edge") if np.any(padding) else image, (2, 2))
    return image


def smoothed(image: Array) -> Array:
    """Blur ``(..., Y, X)`` slightly, with a Gaussian."""
    return filters.gaussian(image, (_SMOOTHING_SIGMA, _SMOOTHING_SIGMA))


def upsampled(image: Array, halvings: int, shape: Shape) -> Array:
    """Undo the halvings of ``(..., Y, X)``, and crop to the last two entries of ``shape``.

    Repeating the pixels and then taking a box mean is close to linear interpolation.
    """
    if not halvings:
        return image
    factor = 2**halvings
    image = np.repeat(np.repeat(image, factor, -1), factor, -2)[..., : shape[-2], : shape[-1]]
    return filters.box(image, (factor + 1, factor + 1))


def repeated(cells: Array, side: int, shape: Shape, depth: int = 1) -> Array:
    """Repeat each entry of ``(Z, Y, X, ...)`` over ``depth`` planes and ``side`` by ``side``
    pixels, and crop to ``shape``. This is nearest-neighbour interpolation."""
    for axis, count in ((2, side), (1, side), (0, depth)):
        cells = np.repeat(cells, count, axis) if count > 1 else cells
    return cells[tuple(map(slice, shape))]
