"""The weighted mean of a frame and its neighbours in time.

Each neighbour is warped onto the frame f and given its brightness, which makes it gₖ. Then

    mean = (n · f + Σ wₖ · gₖ) / (n + Σ wₖ),    wₖ = cₖ · nₖ · min(v / vₖ, MOST_GAIN).

Here n and nₖ count the recorded frames that f and gₖ already average, v and vₖ are the variances of
one recorded frame at their brightness, and cₖ is ``agreement.confidence``. With cₖ = 1 these are
inverse-variance weights. The result counts as n + Σ wₖ recorded frames.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import EPSILON, Array
from napari_tv.models.adaptive.temporal import agreement, motion
from napari_tv.models.adaptive.temporal.frames import Frame
from napari_tv.models.adaptive.temporal.pyramid import downsampled, repeated, smoothed, upsampled

_VARIANCE_WINDOW = 4.0
"""Chosen: the standard deviation of the window over which v and vₖ are averaged, in halved pixels.
Weights from single pixels would follow the noise, and so bias the mean."""


class _Aligned(NamedTuple):
    """A neighbour's image gₖ, its weight wₖ, and its part in the two maps that ``Frame`` names."""

    image: Array
    weight: Array
    activity: Array
    unmoved_fraction: Array


def _motion_between(frame: Frame, neighbour: Frame) -> motion.Motion:
    relative_variance = frame.relative_variance + neighbour.relative_variance
    variances = {
        halvings: frame.noise.grey_variances[halvings]
        * downsampled(relative_variance, halvings - 1)
        for halvings in motion.HALVINGS
    }
    return motion.estimate(frame.matching_images, neighbour.matching_images, variances)


def _aligned(frame: Frame, neighbour: Frame) -> _Aligned:
    """Warp the neighbour onto the frame, match its brightness, and weight it."""
    noise = frame.noise
    shifts, is_local = _motion_between(frame, neighbour)
    image = np.stack([motion.moved(sample, shifts) for sample in neighbour.image])
    effective_frames = motion.moved(neighbour.effective_frames, shifts, binning=2, is_weight=True)
    valid = np.minimum(np.minimum(frame.effective_frames, effective_frames), 1)
    relative_variance = 1 / np.maximum(effective_frames, 1)

    halved_frame, halved_neighbour = downsampled(frame.image), downsampled(image)
    gain, offset = agreement.brightness_correction(halved_frame, halved_neighbour, valid, noise)
    image = image * upsampled(gain, 1, image.shape) + upsampled(offset, 1, image.shape)
    frame_variance = noise.variance(smoothed(halved_frame.mean(axis=0)))
    neighbour_variance = noise.variance(smoothed(halved_neighbour.mean(axis=0)))
    neighbour_variance *= np.square(gain.mean(axis=0))

    confidence = agreement.confidence(
        difference=frame.image - image,
        variance=frame_variance * frame.relative_variance + neighbour_variance * relative_variance,
        relative_variance=frame.relative_variance + relative_variance,
        valid=valid,
        noise=noise,
    )
    variance_ratio = noise.local_mean(frame_variance, _VARIANCE_WINDOW, halvings=1)
    variance_ratio = variance_ratio / noise.local_mean(neighbour_variance, _VARIANCE_WINDOW, 1)
    # A pixel that is shifted by less than its size still overlaps the same pixel of the sensor.
    overlap = np.maximum(1 - np.abs(shifts), 0).prod(axis=-1)
    cell_side = motion.CELL_SIDE // 2  # The maps have had one halving.
    return _Aligned(
        image=image,
        weight=confidence * effective_frames * np.minimum(variance_ratio, agreement.MOST_GAIN),
        activity=np.maximum(1 - confidence, repeated(is_local, cell_side, valid.shape)),
        unmoved_fraction=neighbour.unmoved_fraction * repeated(overlap, cell_side, valid.shape),
    )


def _without_duplicates(frame: Frame, neighbours: Sequence[Frame]) -> list[Frame]:
    """A video may repeat a frame. The copy has the same noise, so it must not count again."""
    distinct = [frame]
    for neighbour in neighbours:
        if not any(np.array_equal(neighbour.image, earlier.image) for earlier in distinct):
            distinct.append(neighbour)
    return distinct[1:]


def merged(frame: Frame, neighbours: Sequence[Frame]) -> Frame:
    """Return the mean. The frames' noise must be independent, apart from a fixed pattern."""
    neighbours = _without_duplicates(frame, neighbours)
    aligned = threads.run(lambda neighbour: _aligned(frame, neighbour), neighbours)
    if not aligned:
        return frame
    frame_weight = np.maximum(frame.effective_frames, EPSILON)
    total_weight = frame_weight + sum(neighbour.weight for neighbour in aligned)
    image, unmoved_weight = frame.image.copy(), frame_weight * frame.unmoved_fraction
    for neighbour in aligned:
        fraction = upsampled(neighbour.weight / total_weight, 1, image.shape)
        image += fraction * (neighbour.image - frame.image)
        unmoved_weight += neighbour.weight * neighbour.unmoved_fraction
    activity = np.mean([neighbour.activity for neighbour in aligned], axis=0)
    return Frame(
        image=image,
        effective_frames=np.where(frame.effective_frames > 0, total_weight, 0),
        unmoved_fraction=unmoved_weight / total_weight,
        activity=np.maximum(frame.activity, activity),
        noise=frame.noise,
    )
