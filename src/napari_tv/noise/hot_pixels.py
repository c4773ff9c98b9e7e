"""Hot and dead pixels: single pixels, or pairs, that leave their neighbours where they are.

Light that has passed a lens also lifts the pixels round its peak, which tells a real spot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, read_only
from napari_tv.core.kernels.outliers import mark_outliers
from napari_tv.noise.model import Noise

_SIGMAS = 4.5
"""Derived: Gaussian noise passes it in about 7 pixels of a million."""
_PHOTONS = 3
"""Derived: what the skew of a Poisson count adds to that, (4.5² − 1) / 6."""
_SHOULDER = 0.25
"""Derived: a Gaussian spot of σ = 0.6 pixels has this share of its height in the next pixel."""

# Chosen on photographs, which have real details of one pixel: how far a fault must stand out of its
# neighbours, in units of their own range.
_HOT_MARGIN = 1
_DEAD_MARGIN = 0.3
_RARE_FAULT_MARGIN = 10  # For a pair of hot pixels, and for a dim one that is not dead.
_ALONE = 0.6  # The share of its margin that a single pixel has over its nearest rival.
_DEAD = 0.05  # Of the neighbours' light.
_NOTABLE_SIGMAS = 7
_NOTABLE_SHARE = 5e-5
_NOTABLE_COUNT = 4
"""Chosen: the user is told of faults that are this clear and this many."""

_OFFSETS = np.mgrid[-2:3, -2:3]
_WINDOW = np.hypot(*_OFFSETS).ravel()
_NEXT, _ROUND, _OUTER = _WINDOW == 1, (_WINDOW > 0) & (_WINDOW < 2), _WINDOW >= 2


def _candidates(image: Array, least: float) -> tuple[Array, ...]:
    """The pixels that lie above three of their four neighbours, or below, by ``least``."""
    planes = read_only(image).reshape(-1, *image.shape[2:])
    marks = np.zeros(planes.shape, bool)
    if np.isfinite(least):
        mark_outliers(marks, planes, float(least))
    return np.unravel_index(np.flatnonzero(marks), image.shape)


def _windows(image: Array, places: tuple[Array, ...]) -> Array:
    """Of 5 by 5 pixels, mirrored about the image's edge pixels."""
    sample, plane, *lines = (index[:, None] for index in places)
    rows, columns = (
        n - 1 - np.abs(n - 1 - np.abs(line + offsets.ravel()))
        for n, line, offsets in zip(image.shape[2:], lines, _OFFSETS, strict=True)
    )
    return image[sample, plane, rows, columns]


def _interpolated(windows: Array) -> Array:
    """The mean of each pair of opposite neighbours, weighted by how well the two agree."""
    ring = windows[:, _ROUND].astype(np.float64)
    before, after = ring[:, :4], ring[:, :3:-1]
    gaps = np.abs(before - after)
    weights = 1 / (gaps + np.median(gaps, axis=1, keepdims=True) + 1e-100) ** 2
    return np.average((before + after) / 2, axis=1, weights=weights)


class _Suspects(NamedTuple):
    """Pixels that leave their neighbours where they are. ``nearby`` is the median of the four next
    to each. ``excess`` and ``texture`` are measured on all eight but the highest and the lowest,
    which may be the other one of a pair."""

    places: tuple[Array, ...]
    windows: Array
    value: Array
    nearby: Array
    excess: Array
    texture: Array
    alone: Array


def _suspects(image: Array, least: float) -> _Suspects:
    places = _candidates(image, least)
    windows = _windows(image, places)
    value, nearby = image[places], np.median(windows[:, _NEXT], axis=1)
    background = np.median(windows[:, _OUTER], axis=1)
    isolated = (nearby - background) * np.sign(value - nearby) < _SHOULDER * abs(value - background)
    windows, value, nearby = windows[isolated], value[isolated], nearby[isolated]
    ring = np.sort(windows[:, _ROUND], axis=1)
    excess = np.maximum(value - ring[:, -2], ring[:, 1] - value)
    alone = np.maximum(value - ring[:, -1], ring[:, 0] - value) > _ALONE * excess
    places = tuple(index[isolated] for index in places)
    return _Suspects(places, windows, value, nearby, excess, ring[:, -2] - ring[:, 1], alone)


def _above_noise(image: Array, noise: Noise, sigmas: float) -> tuple[_Suspects, Array]:
    """The suspects, and which are faults under this noise."""
    found = _suspects(image, sigmas / 2 * np.sqrt(noise.variance(np.array([noise.mean])).item()))
    brightness = np.maximum(found.nearby, found.windows[:, _OUTER].mean(axis=1))
    level, is_hot = np.sqrt(noise.variance(brightness)), found.value > found.nearby
    photons = np.where(is_hot, _PHOTONS * noise.gain * (sigmas / _SIGMAS) ** 2, 0)
    dark = max(noise.offset or 0, 0)
    is_dead = ~is_hot & (found.value - dark < _DEAD * (found.nearby - dark))
    margin = np.select(
        [is_hot & found.alone, is_dead], [_HOT_MARGIN, _DEAD_MARGIN], _RARE_FAULT_MARGIN
    )
    faulty = abs(found.value - found.nearby) > sigmas * level + photons
    return found, faulty & (found.excess > margin * np.maximum(found.texture - 2 * level, level))


def repaired(image: Array, noise: Noise) -> Array:
    """The image with each fault interpolated from its neighbours."""
    if min(image.shape[2:]) <= 2:
        return image
    found, faulty = _above_noise(image, noise, _SIGMAS)
    if faulty.any():
        image = image.copy()
        image[tuple(index[faulty] for index in found.places)] = _interpolated(found.windows[faulty])
    return image


def share(images: Sequence[Array], noise: Noise) -> float:
    """Of the pixels that are clearly faulty; or 0 if they are too few to mention."""
    count = 0
    for image in images:
        _, faulty = _above_noise(image, noise, _NOTABLE_SIGMAS)
        count += int(faulty.sum())
    found = count / sum(image.size for image in images)
    return found if count >= _NOTABLE_COUNT and found >= _NOTABLE_SHARE else 0.0
