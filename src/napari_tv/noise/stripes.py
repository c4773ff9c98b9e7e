"""Row and column noise: offsets that all the pixels of a line share.

The functions here work on rows; columns are the rows of the transposed image. Between two rows,
the typical step along a long stretch is the difference of their offsets, since most structure is
shorter than that. A straight fibre is as long, but stands out of the offsets as a signal does out
of white noise.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_tv.core.arrays import Array
from napari_tv.core.filters import binned

SEGMENT = 16
REACH = 8 * SEGMENT
"""Chosen: an offset is measured this far to either side, which leaves 6% of the pixels' noise."""

# Chosen: none of the sample pictures shows stripes by these, and simulated ones are all found.
_MAD = 0.6745
_LEAST_ROWS, _ENOUGH_ROWS = 32, 2048
_LEAST_WIDTH = 32
_LEAST_AGREEMENT = 0.3  # Between the two ends of the rows,
_STANDARD_ERRORS = 7  # and in units of its standard error.
_WHITE_RATIOS = (0.6, 1.6)  # Offsets differ from the second row on as much as from the first.
_STRAY = 2  # A segment is left out if it is this many deviations from the others,
_THRESHOLD = 3  # and a Haar coefficient of the offsets is structure above this many.
_HAAR_LEVELS = 3


def _variance(values: Array) -> float:
    return float((np.median(np.abs(values)) / _MAD) ** 2)


def _shared(images: Sequence[Array], lag: int) -> float:
    """The variance that the two ends of a row share, in its second difference over ``lag`` rows."""
    ends = []
    for image in images:
        width = image.shape[-1] * 2 // 5
        planes = image[:, :: 1 + image[0, ..., 0].size // _ENOUGH_ROWS]
        grey = [
            binned(end, (1, min(SEGMENT, width))).mean(axis=0)
            for end in (planes[..., :width], planes[..., -width:])
        ]
        means = [2 * g[:, lag:-lag] - g[:, : -2 * lag] - g[:, 2 * lag :] for g in grey]
        ends.append(np.stack([np.median(m, axis=-1).ravel() for m in means]))
    found = np.concatenate(ends, axis=1)
    left, right = found[:, np.isfinite(found).all(axis=0)]
    if len(left) < _LEAST_ROWS:
        return 0.0
    together, apart = _variance(left + right), _variance(left - right)
    least = max(_LEAST_AGREEMENT, min(_STANDARD_ERRORS / len(left) ** 0.5, 0.8))
    return (together - apart) / 4 / 6 if together - apart > least * (together + apart) else 0.0


def level(images: Sequence[Array]) -> float:
    """The standard deviation of the rows' offsets in images ``(S, Z, Y, X)``, or 0."""
    if images[0].shape[2] < _LEAST_ROWS or images[0].shape[3] < _LEAST_WIDTH:
        return 0.0
    if not (near := _shared(images, 1)):
        return 0.0
    far = _shared(images, 2)
    least, most = _WHITE_RATIOS
    return ((near + far) / 2) ** 0.5 if least < far / near < most else 0.0


def _profile(image: Array) -> Array:
    """For each segment, the rows' typical values along the stretch round it."""
    image = np.pad(image, [(0, 0)] * 3 + [(0, -image.shape[-1] % SEGMENT)], "symmetric")
    steps = np.nan_to_num(np.diff(binned(image, (1, SEGMENT)), axis=2, prepend=0))
    steps[:, :, 0] = 0
    side = REACH // SEGMENT
    padded = np.pad(steps, [(0, 0)] * 3 + [(side, side)], "symmetric")
    stretches = sliding_window_view(padded, 2 * side + 1, axis=3)
    away = np.abs(stretches - np.median(stretches, axis=-1, keepdims=True))
    near = away <= _STRAY / _MAD * np.median(away, axis=-1, keepdims=True)
    return np.cumsum(np.mean(stretches, axis=-1, where=near), axis=2, dtype=np.float64)


def _structure(profile: Array, sigma: float, gap: int = 1) -> Array:
    """Hard thresholding along the rows' axis, in the Haar basis at every translation."""
    if gap == 1 << _HAAR_LEVELS:
        return profile
    following = np.roll(profile, -gap, axis=2)
    mean, half_step = (profile + following) / 2, (profile - following) / 2
    mean = _structure(mean, sigma, 2 * gap)
    half_step[np.abs(half_step) < _THRESHOLD * sigma / (2 * gap) ** 0.5] = 0
    return (mean + half_step + np.roll(mean - half_step, gap, axis=2)) / 2


def _offsets(image: Array, sigma: float) -> Array:
    profile, margin = _profile(image.mean(axis=0, keepdims=True)), 1 << _HAAR_LEVELS
    padded = np.pad(profile, [(0, 0), (0, 0), (margin, margin), (0, 0)], "symmetric")
    offsets = profile - _structure(padded, sigma)[:, :, margin:-margin]
    return np.repeat(offsets.astype(image.dtype), SEGMENT, axis=3)[..., : image.shape[3]]


def removed(image: Array, rows: float, columns: float) -> Array:
    """``(S, Z, Y, X)`` without offsets of these standard deviations."""
    if rows:
        image = image - _offsets(image, rows)
    if columns:
        image = image - _offsets(image.swapaxes(2, 3), columns).swapaxes(2, 3)
    return image
