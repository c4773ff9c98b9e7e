"""Which frames of a movie are averaged, and how much noise is left in their mean.

Frames are merged in two rounds. With f(t) the recorded frames,

    a(t) = merged(f(t); f(t − 2), f(t − 1), f(t + 1), f(t + 2)),
    b(t) = merged(a(t); a(t − 5), a(t + 5)).

So b(t) averages up to fifteen frames, each of them once, for six alignments a frame. The most
distant frames are aligned in the second round, when their noise is already lower.

A pixel of b(t) that averages n frames has the *relative variance*

    r = 1 / n + φ · max(s² − 1 / n, 0),

which is its noise's variance over that of one recorded frame. Here φ is the fraction of a frame's
variance that is a fixed pattern, and s is ``Frame.unmoved_fraction``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.temporal import merging, registration
from napari_tv.models.adaptive.temporal.frames import Frame, FrameNoise
from napari_tv.models.adaptive.temporal.pyramid import downsampled, repeated, smoothed
from napari_tv.models.base import is_flat
from napari_tv.noise import stripes
from napari_tv.noise.model import Noise

_OFFSETS_BY_ROUND = ((-2, -1, 1, 2), (-5, 5))
"""Chosen. The second round's offset must be at least the number of frames in a mean of the first,
or the means that it merges would have noise in common."""
REACH = sum(max(offsets) for offsets in _OFFSETS_BY_ROUND)
"""The number of frames to either side that a frame's result depends on."""


class Mean(NamedTuple):
    """A frame's mean with its neighbours ``(S, Z, Y, X)`` in the data's units, and its relative
    variance ``(Z, Y, X)``."""

    image: Array
    relative_variance: Array


class Movie:
    """Computes the mean for each frame, and caches what the next frames will need.

    ``problem(index)`` gives each of the ``count`` frames. Means can be asked for in any order, but
    in rising order nothing is computed twice.
    """

    def __init__(self, problem: Callable[[int], Problem], count: int, noise: Noise) -> None:
        self._problem, self._count, self._noise = problem, count, noise
        self._frame_noise: FrameNoise | None = None
        self._cache: dict[tuple[int, int], Frame | None] = {}

    def _recorded(self, index: int) -> Frame | None:
        """Read f(index). A frame that is missing, or filled with one value, gives None."""
        problem, noise = self._problem(index), self._noise
        if is_flat(problem):
            return None
        if self._frame_noise is None:
            self._frame_noise = FrameNoise(
                noise, samples=len(problem.image), depth_scale=problem.scales[0]
            )
        image = ((problem.image - noise.mean) / noise.sigma).astype(np.float32)
        image = stripes.removed(image, noise.rows / noise.sigma, noise.columns / noise.sigma)
        valid = np.ones(image.shape[1:], bool) if problem.valid is None else problem.valid
        valid_fraction = downsampled(valid.astype(np.float32))
        return Frame(
            image=image,
            effective_frames=valid_fraction,
            unmoved_fraction=np.ones_like(valid_fraction),
            activity=np.zeros_like(valid_fraction),
            noise=self._frame_noise,
        )

    def _cached(self, rounds: int, index: int) -> Frame | None:
        """The frame after this many rounds of merging, or None if there is no such frame."""
        if not 0 <= index < self._count:
            return None
        if (rounds, index) not in self._cache:
            frame = self._merged(rounds, index) if rounds else self._recorded(index)
            self._cache[rounds, index] = frame
        return self._cache[rounds, index]

    def _merged(self, rounds: int, index: int) -> Frame | None:
        if (frame := self._cached(rounds - 1, index)) is None:
            return None
        offsets = _OFFSETS_BY_ROUND[rounds - 1]
        neighbours = [self._cached(rounds - 1, index + offset) for offset in offsets]
        return merging.merged(frame, list(filter(None, neighbours)))

    def _evict(self, finished: int) -> None:
        """Drop from the cache what the frames after ``finished`` do not need."""
        for rounds, index in list(self._cache):
            if index <= finished - (max(_OFFSETS_BY_ROUND[1]) if rounds else 0):
                del self._cache[rounds, index]

    def _relative_variance(self, mean: Frame) -> Array:
        """The map of r, after one halving."""
        variance = mean.noise.variance(smoothed(downsampled(mean.image.mean(axis=0))))
        fixed_fraction = np.minimum((self._noise.fixed / self._noise.sigma) ** 2 / variance, 1)
        independent = mean.relative_variance
        unaveraged = np.maximum(np.square(mean.unmoved_fraction) - independent, 0)
        return independent + fixed_fraction * unaveraged

    @blas.serial()
    def mean(self, index: int) -> Mean | None:
        """Return b(index). A frame that is missing, or filled with one value, gives None."""
        mean = self._merged(len(_OFFSETS_BY_ROUND), index)
        recorded = self._cached(0, index)
        self._evict(index)
        if mean is None or recorded is None:
            return None
        image = registration.registered(mean, recorded).astype(np.float64)
        return Mean(
            image=image * self._noise.sigma + self._noise.mean,
            relative_variance=repeated(self._relative_variance(mean), 2, image.shape[1:]),
        )
