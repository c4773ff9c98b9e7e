"""A frame in units of its noise, with what is known of each pixel in maps of half its size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape
from napari_tv.models.adaptive import pilot
from napari_tv.models.adaptive.temporal import motion
from napari_tv.models.adaptive.temporal.sizes import shrunk, smoothed
from napari_tv.noise.model import Noise

HALVINGS = 3
TINY = np.float32(1e-6)

# Chosen.
_BACKGROUND = 6.0  # In a guide's pixels. What is coarser is left out, since flicker changes it.
_CALIBRATION_SIDE = 256


class Sensor:
    """The noise of a frame with so many ``samples``. ``depth_scale`` is a pixel's size over the
    distance between planes.

    Attributes
    ----------
    variances, luminances
        The noise's variance in the smoothed copy after each number of halvings: in one sample, and
        in the mean of all.
    """

    def __init__(self, noise: Noise, samples: int, depth_scale: float) -> None:
        self.noise, self.slope, self._depth_scale = noise, noise.gain / noise.sigma, depth_scale
        shape: Shape = (samples, 1, _CALIBRATION_SIDE, _CALIBRATION_SIDE)
        field = noise.sample(shape, np.random.default_rng(0)).astype(np.float32)
        copies = [field, *(smoothed(shrunk(field, k + 1)) for k in range(HALVINGS))]
        self.variances = [float(np.var(copy)) for copy in copies]
        self.luminances = [float(np.var(copy.mean(axis=0))) for copy in copies]

    def blurred(self, image: Array, sigma: float, halvings: int) -> Array:
        """A copy after so many halvings, by ``sigma`` of its pixels and at most as many planes."""
        along_z = sigma * min(2**halvings * self._depth_scale, 1)
        return filters.gaussian(image, (along_z, sigma, sigma))

    def variance(self, signal: Array) -> Array:
        noise = self.noise
        intensity = signal.astype(np.float64) * noise.sigma + noise.mean
        return (noise.variance(intensity) / noise.sigma**2).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Frame:
    """
    Attributes
    ----------
    count
        The number of recorded frames that a pixel is worth; 0 where it is missing.
    still
        The share of it that the same pixel of the sensor recorded.
    unrest
        From 0 to 1: how often it moved by itself, or changed.
    """

    image: Array
    count: Array
    still: Array
    unrest: Array
    sensor: Sensor

    @property
    def share(self) -> Array:
        """Of a recorded frame's variance."""
        return 1 / np.maximum(self.count, 1)

    @cached_property
    def guides(self) -> dict[int, Array]:
        """What motion is found in, after each number of halvings."""
        guides, grey = {}, self.image.mean(axis=0)
        for halvings in motion.HALVINGS:
            even = pilot.stabilised(smoothed(shrunk(grey, halvings)), self.sensor.slope)
            guides[halvings] = even - filters.gaussian(even, (_BACKGROUND, _BACKGROUND))
        return guides
