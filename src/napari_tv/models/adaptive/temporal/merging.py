"""Averaging a frame with others, wherever they differ from it by no more than noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.models.adaptive.temporal import agreement, motion
from napari_tv.models.adaptive.temporal.frames import TINY, Frame
from napari_tv.models.adaptive.temporal.sizes import enlarged, shrunk, smoothed, spread

_HALF_CELL = motion.CELL // 2
_NOISE_WINDOW = 4.0
"""Chosen, in pixels of the half-size copy: over it, the noise of two frames is compared."""


class _Neighbour(NamedTuple):
    """Another frame, moved and lit as this one. It has the ``weight`` of so many frames."""

    image: Array
    weight: Array
    unrest: Array
    still: Array


def _motion(frame: Frame, other: Frame) -> motion.Motion:
    shares = frame.share + other.share
    noise = {k: frame.sensor.luminances[k] * shrunk(shares, k - 1) for k in motion.HALVINGS}
    return motion.find(frame.guides, other.guides, noise)


def _neighbour(frame: Frame, other: Frame) -> _Neighbour:
    sensor, (shifts, is_own) = frame.sensor, _motion(frame, other)
    image = np.stack([motion.moved(sample, shifts) for sample in other.image])
    count = motion.moved(other.count, shifts, binning=2, is_weight=True)
    seen, share = np.minimum(np.minimum(frame.count, count), 1), 1 / np.maximum(count, 1)

    own, theirs = shrunk(frame.image), shrunk(image)
    gain, offset = agreement.light(own, theirs, seen, sensor)
    image = image * enlarged(gain, 1, image.shape) + enlarged(offset, 1, image.shape)
    here, there = (sensor.variance(smoothed(half.mean(axis=0))) for half in (own, theirs))
    there *= np.square(gain.mean(axis=0))

    variance = here * frame.share + there * share
    trust = agreement.trust(frame.image - image, variance, frame.share + share, seen, sensor)
    quieter = sensor.blurred(here, _NOISE_WINDOW, 1) / sensor.blurred(there, _NOISE_WINDOW, 1)
    overlap = np.maximum(1 - np.abs(shifts), 0).prod(axis=-1)
    return _Neighbour(
        image,
        weight=trust * count * np.minimum(quieter, agreement.MOST_GAIN),
        unrest=np.maximum(1 - trust, spread(is_own, _HALF_CELL, count.shape)),
        still=other.still * spread(overlap, _HALF_CELL, count.shape),
    )


def _distinct(frame: Frame, others: Sequence[Frame]) -> list[Frame]:
    """A video may repeat a frame, which then brings the same noise again."""
    kept = [frame]
    for other in others:
        if not any(np.array_equal(other.image, known.image) for known in kept):
            kept.append(other)
    return kept[1:]


def merged(frame: Frame, others: Sequence[Frame]) -> Frame:
    """The noise of the frames must be independent, but for the sensor's fixed pattern."""
    neighbours = threads.run(lambda other: _neighbour(frame, other), _distinct(frame, others))
    if not neighbours:
        return frame
    own = np.maximum(frame.count, TINY)
    total = own + sum(neighbour.weight for neighbour in neighbours)
    image, still = frame.image.copy(), own * frame.still
    for neighbour in neighbours:
        part = enlarged(neighbour.weight / total, 1, image.shape)
        image += part * (neighbour.image - frame.image)
        still += neighbour.weight * neighbour.still
    unrest = np.maximum(frame.unrest, np.mean([n.unrest for n in neighbours], axis=0))
    return Frame(image, np.where(frame.count > 0, total, 0), still / total, unrest, frame.sensor)
