"""Moving between an image and a copy of half its size, on which coarser noise is removed."""

from typing import Literal

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape

HALVINGS = 4
"""Derived: an empty field of noise that is 1.5 pixels wide must be averaged over 100 pixels or more
to lose 92% of it."""
_SHORTEST = 16
_SLOPE_TAPS = (22 / 128, -3 / 128)
"""Derived: the quartic whose means over five pixels are theirs (Donoho's average interpolation)."""
_MEAN_HALVINGS, _MEAN_WINDOW = 3, (15, 15, 15)
"""In pixels of the halved copy. Chosen: twice over, it lets 0.6% of white noise back in."""


def factors(shape: Shape) -> Shape:
    """Along y and x. A short axis is not halved."""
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
    """Shrinkage moves the mean slightly. The loss is given back near where it arose, so that the
    mean of any large region is right, whatever lies far away."""
    if halvings:
        return doubled(lost_mean(halved(residual, "constant"), halvings - 1), residual.shape)
    for _ in range(2):
        residual = filters.box(residual, _MEAN_WINDOW)
    return residual
