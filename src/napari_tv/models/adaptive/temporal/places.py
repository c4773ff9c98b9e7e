"""Putting what a mean shows back at the place where its own frame recorded it.

Neighbours fit a frame only to a fraction of a pixel. A step of Lucas and Kanade's method finds that
fraction, as far as the recorded frame can tell it: for the scene, and for what moves by itself.
"""

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array
from napari_tv.models.adaptive import coarse
from napari_tv.models.adaptive.temporal.frames import HALVINGS, TINY, Frame
from napari_tv.models.adaptive.temporal.sizes import enlarged, shrunk, smoothed

# Fitted on simulated movies. Windows are standard deviations, and all lengths are in pixels.
_SCENE_WINDOW, _SPOT_WINDOW = 32.0, 3.0
_SCENE_DOUBT, _SPOT_DOUBT = 0.3, 0.7  # How far each may be from its place, if it never rests.
_CALM = 0.1  # Noise alone causes this much unrest.


def _corrected(image: Array, recorded: Frame, window: float, halvings: int, doubt: Array) -> Array:
    """``doubt`` is the variance of the displacement, after so many halvings."""
    sensor, smooth, lost = recorded.sensor, smoothed(image), recorded.image - image
    down, across = (filters.correlated(smooth, (-0.5, 0, 0.5), axis) for axis in (-2, -1))
    precision = recorded.count / sensor.variance(shrunk(smooth.mean(axis=0)))

    def summed(a: Array, b: Array) -> Array:
        products = shrunk(precision * shrunk(np.mean(a * b, axis=0)), halvings - 1)
        means = sensor.blurred(products, window / 2**halvings, halvings)
        return 4 * np.pi * window**2 * means.astype(np.float64)

    ridge = 1 / (doubt + TINY)
    yy, xx, xy = summed(down, down), summed(across, across), summed(down, across)
    determinant = np.maximum(yy * xx - xy * xy, 0) + ridge * (yy + xx + ridge)
    y, x = summed(down, lost) / determinant, summed(across, lost) / determinant
    steps = np.clip([(xx + ridge) * y - xy * x, (yy + ridge) * x - xy * y], -1, 1)
    dy, dx = enlarged(steps.astype(np.float32), halvings, image.shape)
    return image + dy * down + dx * across


def put_back(mean: Frame, recorded: Frame) -> Array:
    """The mean's image, with the recorded frame's places and its brightness in any large region."""
    drifting = _SCENE_DOUBT**2 * shrunk(1 - mean.still, HALVINGS - 1).clip(0)
    image = _corrected(mean.image, recorded, _SCENE_WINDOW, HALVINGS, drifting)
    restless = np.maximum(mean.sensor.blurred(mean.unrest, 1.0, 1) - _CALM, 0)
    image = _corrected(image, recorded, _SPOT_WINDOW, 1, _SPOT_DOUBT**2 * restless)
    return image + coarse.lost_mean(recorded.image - image)
