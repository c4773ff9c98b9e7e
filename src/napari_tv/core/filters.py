"""Separable filters in float32. They are scipy.ndimage's with mirrored edges, many times faster."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape, read_only
from napari_tv.core.kernels.filters import correlate_across, correlate_rows

GAUSSIAN_RADIUS = 3
"""Chosen, in standard deviations."""


def correlated(
    array: Array, taps: ArrayLike, axis: int, before: int | None = None, is_mirrored: bool = True
) -> Array:
    """The first tap lies ``before`` entries back; by default half of them do. Beyond its ends the
    axis ``is_mirrored``, or else zero."""
    weights = np.array(taps, np.float32)
    before = len(weights) // 2 if before is None else before
    source, out = read_only(array.astype(np.float32, copy=False)), np.empty(array.shape, np.float32)
    length, *inner = array.shape[axis:]
    flat = out.reshape(-1)
    pitch = math.prod(inner)
    settings = (weights, before, is_mirrored, length)

    def along_rows(rows: tuple[int, int]) -> None:
        part = slice(rows[0] * length, rows[1] * length)
        correlate_rows(flat[part], source[part], *settings)

    def across(span: tuple[int, int]) -> None:
        correlate_across(flat, source, *settings, pitch, span)

    work, count = (along_rows, out.size // max(length, 1)) if pitch == 1 else (across, length)
    if out.size < threads.LEAST_SHARED:
        work((0, count))
    else:
        threads.run(work, threads.strips(count, out.size // count))
    return out


def _separable(array: Array, taps: Sequence[Array]) -> Array:
    for axis, own in enumerate(taps, -len(taps)):
        if len(own) > 1 and array.shape[axis] > 1:
            array = correlated(array, own, axis)
    return array


def box(array: Array, sides: Sequence[int]) -> Array:
    """Means over boxes with these sides along the last axes."""
    return _separable(array, [np.full(side, 1 / side) for side in sides])


def bell(sigma: float) -> Array:
    """The taps of a Gaussian, with sum 1."""
    radius = round(GAUSSIAN_RADIUS * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return taps / taps.sum()


def gaussian(array: Array, sigmas: Sequence[float]) -> Array:
    """With these standard deviations along the last axes."""
    return _separable(array, list(map(bell, sigmas)))


def _sum(terms: Sequence[Array]) -> Array:
    if len(terms) == 1:
        return terms[0]
    total = terms[0] + terms[1]
    for term in terms[2:]:
        total += term
    return total


def binned(image: Array, factors: Shape) -> Array:
    """The means of boxes along y and x. Pixels that fill no whole box are left out."""
    tall, wide = factors
    height, width = image.shape[-2] // tall * tall, image.shape[-1] // wide * wide
    rows = _sum([image[..., k:height:tall, :width] for k in range(tall)])
    return _sum([rows[..., k::wide] for k in range(wide)]) / (tall * wide)
