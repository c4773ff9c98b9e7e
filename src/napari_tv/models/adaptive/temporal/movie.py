"""The window of frames that a movie is restored in.

Each frame is first merged with the four nearest. Three such means, five frames apart, are then
merged in turn. That gives fifteen frames for six comparisons, the farthest on quieter images.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.temporal import merging, places, sizes
from napari_tv.models.adaptive.temporal.frames import Frame, Sensor
from napari_tv.models.base import is_flat
from napari_tv.noise import stripes
from napari_tv.noise.model import Noise

_ROUNDS = ((-2, -1, 1, 2), (-5, 5))
REACH = sum(max(offsets) for offsets in _ROUNDS)


class Mean(NamedTuple):
    """A frame's mean with its neighbours, and the ``share`` ``(Z, Y, X)`` of the noise's variance
    that is left in it."""

    image: Array
    share: Array


class Movie:
    """``problem`` gives each of the ``count`` frames. They are best asked for in order."""

    def __init__(self, problem: Callable[[int], Problem], count: int, noise: Noise) -> None:
        self._problem, self._count, self._noise = problem, count, noise
        self._sensor: Sensor | None = None
        self._frames: dict[tuple[int, int], Frame | None] = {}

    def _recorded(self, index: int) -> Frame | None:
        """None for a frame that is missing, or was dropped and filled with one value."""
        problem, noise = self._problem(index), self._noise
        if is_flat(problem):
            return None
        self._sensor = self._sensor or Sensor(noise, len(problem.image), problem.scales[0])
        image = ((problem.image - noise.mean) / noise.sigma).astype(np.float32)
        image = stripes.removed(image, noise.rows / noise.sigma, noise.columns / noise.sigma)
        valid = np.ones(image.shape[1:], bool) if problem.valid is None else problem.valid
        count = sizes.shrunk(valid.astype(np.float32))
        return Frame(image, count, np.ones_like(count), np.zeros_like(count), self._sensor)

    def _frame(self, rounds: int, index: int) -> Frame | None:
        if not 0 <= index < self._count:
            return None
        if (rounds, index) not in self._frames:
            frame = self._merged(rounds, index) if rounds else self._recorded(index)
            self._frames[rounds, index] = frame
        return self._frames[rounds, index]

    def _merged(self, rounds: int, index: int) -> Frame | None:
        if (frame := self._frame(rounds - 1, index)) is None:
            return None
        others = [self._frame(rounds - 1, index + offset) for offset in _ROUNDS[rounds - 1]]
        return merging.merged(frame, list(filter(None, others)))

    def _forget(self, index: int) -> None:
        """The frames that no later one needs."""
        for rounds, k in list(self._frames):
            if k <= index - (max(_ROUNDS[1]) if rounds else 0):
                del self._frames[rounds, k]

    @blas.serial()
    def mean(self, index: int) -> Mean | None:
        """None for a frame that holds nothing."""
        frame = self._merged(len(_ROUNDS), index)
        recorded = self._frame(0, index)
        self._forget(index)
        if frame is None or recorded is None:
            return None
        share, noise = frame.share, self._noise
        variance = frame.sensor.variance(sizes.smoothed(sizes.shrunk(frame.image.mean(axis=0))))
        fixed = np.minimum((noise.fixed / noise.sigma) ** 2 / variance, 1)
        share += fixed * np.maximum(np.square(frame.still) - share, 0)
        image = places.put_back(frame, recorded).astype(np.float64) * noise.sigma + noise.mean
        return Mean(image, sizes.spread(share, 2, image.shape[1:]))
