"""Moving between an image and a copy of half its size, on which coarser noise is removed.

``halved`` takes the means of 2 × 2 pixels in each plane. ``doubled`` splits each pixel c into the
two values c − d and c + d along each axis, with a slope d that is estimated from its neighbours
(Donoho's average interpolation). So halving undoes doubling exactly.
"""

from typing import Literal

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

HALVINGS = 4
"""Chosen: the fewest that leave under 2% of the white noise in an empty plane."""
_SHORTEST = 16
"""Derived: half of a shorter axis would hold no block of 8 pixels."""
_SLOPE_TAPS = (22 / 128, -3 / 128)
"""Derived: d is that of the quartic which has the same means over the five nearest pixels."""
_MEAN_HALVINGS, _MEAN_WINDOW = 3, (15, 15, 15)
"""Chosen: ``lost_mean`` halves so often, and then applies this box twice. It lets 0.6% of white
noise back in."""


def factors(shape: Shape) -> Shape:
    """By how much ``halved`` shrinks y and x. A short axis is not halved."""
    return tuple(2 if n >= _SHORTEST else 1 for n in shape[-2:])


def halved(image: Array, beyond: Literal["edge", "constant"] = "edge") -> Array:
    """An odd axis is filled up with its last value, or with a constant 0, which keeps the sum."""
    box = factors(image.shape)
    padding = [(0, n % k) for n, k in zip(image.shape[-2:], box, strict=True)]
    if any(after for _, after in padding):
        image = np.pad(image, [(0, 0)] * (image.ndim - 2) + padding, beyond)
    return filters.binned(image, box)


def _doubled_along(coarse: Array, axis: int, length: int) -> Array:
    near, far = _SLOPE_TAPS
    slope = filters.correlated(coarse, [-far, -near, 0, near, far], axis)
    shape = list(coarse.shape)
    shape[axis] *= 2
    fine = np.empty(shape, coarse.dtype).swapaxes(axis, -1)
    np.subtract(coarse, slope, out=fine[..., 0::2].swapaxes(axis, -1))
    np.add(coarse, slope, out=fine[..., 1::2].swapaxes(axis, -1))
    return fine[..., :length].swapaxes(axis, -1)


def doubled(coarse: Array, shape: Shape) -> Array:
    """The smooth image of this shape that ``halved`` turns into ``coarse``."""
    for axis in (-1, -2):
        if factors(shape)[axis] > 1:
            coarse = _doubled_along(coarse, axis, shape[axis])
    return coarse


def lost_mean(residual: Array, halvings: int = _MEAN_HALVINGS) -> Array:
    """A heavily smoothed copy of the residual.

    Shrinkage moves the mean intensity slightly. Adding this gives the loss back near where it
    arose, so that the mean of any large region is right, whatever lies far away.
    """
    if halvings:
        return doubled(lost_mean(halved(residual, "constant"), halvings - 1), residual.shape)
    for _ in range(2):
        residual = filters.box(residual, _MEAN_WINDOW)
    return residual
