"""Detecting and removing row and column noise: offsets that all the pixels of a line have.

The model is f(y, x) = u(y, x) + o(y) + n(y, x), with the scene u, pixel noise n, and offsets o that
are independent from row to row. The functions work on rows, and treat columns by transposing.

``level`` estimates the standard deviation s of o. The second difference 2f(y) − f(y − k) − f(y + k)
is taken at the left and at the right end of each row. The scene and the pixel noise are unrelated
between the two ends, so their covariance is 6s².

``removed`` subtracts an estimate of o. Most structure is shorter than a long stretch of a row, so a
robust mean of f(y) − f(y − 1) along that stretch is o(y) − o(y − 1). The cumulative sum of those
steps, the *profile*, is o plus any long structure, such as a straight fibre. That structure is a
signal in the white noise o, and translation-invariant Haar thresholding (Coifman and Donoho, 1995)
separates the two.

References
----------
R. R. Coifman and D. L. Donoho, "Translation-invariant de-noising", Wavelets and Statistics (1995).
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_tv.core.arrays import MAD_PER_SIGMA, Array
from napari_tv.core.filters import binned

_SEGMENT_LENGTH = 16
"""Chosen: a row is averaged in segments of this many pixels, and medians are taken over those."""
REACH = 8 * _SEGMENT_LENGTH
"""Chosen: an offset is measured this far to either side, which leaves 6% of the pixels' noise."""

# The other constants were chosen so that stripes are detected in all the simulated images that have
# them, and in none of the sample pictures.
_LEAST_ROWS, _LEAST_WIDTH = 32, 32
"""A smaller image is not tested for stripes."""
_ENOUGH_ROWS = 2048
"""Planes of a volume are skipped, so that about this many rows are tested."""
_LEAST_CORRELATION, _SUFFICIENT_CORRELATION, _STANDARD_ERRORS = 0.3, 0.8, 7
"""The two ends of the rows must correlate by this many standard errors. That limit is kept between
the first two values."""
_WHITE_RATIO_RANGE = (0.6, 1.6)
"""The range of s² from k = 2 over s² from k = 1. Independent offsets give 1, and a scene that is
smooth from row to row gives more."""
_OUTLIER_SIGMAS = 2
"""The robust mean leaves out a segment that is this many standard deviations from the median."""
_HAAR_THRESHOLD, _HAAR_LEVELS = 3, 3
"""A Haar coefficient of the profile is structure above this many times s. What is coarser than
this many levels is always structure."""


def _robust_variance(values: Array) -> float:
    """The variance of values whose mean is 0, from their median absolute value."""
    return float((np.median(np.abs(values)) / MAD_PER_SIGMA) ** 2)


def _second_differences(part: Array, lag: int) -> Array:
    """For each row of ``(S, Z, Y, X)``, the median of 2f(y) − f(y − lag) − f(y + lag)."""
    grey = binned(part, (1, min(_SEGMENT_LENGTH, part.shape[-1]))).mean(axis=0)
    differences = 2 * grey[:, lag:-lag] - grey[:, : -2 * lag] - grey[:, 2 * lag :]
    return np.median(differences, axis=-1).ravel()


def _offset_variance(images: Sequence[Array], lag: int) -> float:
    """Estimate s² with k = ``lag``. It is 0 unless the rows' ends correlate significantly."""
    ends_by_image = []
    for image in images:
        # The middle fifth is left out, so that one object seldom lies in both ends.
        width = image.shape[-1] * 2 // 5
        planes = image[:, :: 1 + image[0, ..., 0].size // _ENOUGH_ROWS]
        parts = (planes[..., :width], planes[..., -width:])
        ends_by_image.append(np.stack([_second_differences(part, lag) for part in parts]))
    ends = np.concatenate(ends_by_image, axis=1)
    left, right = ends[:, np.isfinite(ends).all(axis=0)]
    if len(left) < _LEAST_ROWS:
        return 0.0
    # These two identities give a covariance and a variance from robust variances.
    of_sum, of_difference = _robust_variance(left + right), _robust_variance(left - right)
    covariance, variance = (of_sum - of_difference) / 4, (of_sum + of_difference) / 4
    significant = _STANDARD_ERRORS / len(left) ** 0.5
    least_correlation = max(_LEAST_CORRELATION, min(significant, _SUFFICIENT_CORRELATION))
    return covariance / 6 if covariance > least_correlation * variance else 0.0


def level(images: Sequence[Array]) -> float:
    """The standard deviation of the rows' offsets in images ``(S, Z, Y, X)``, or 0 for none."""
    if images[0].shape[2] < _LEAST_ROWS or images[0].shape[3] < _LEAST_WIDTH:
        return 0.0
    if not (at_lag_1 := _offset_variance(images, lag=1)):
        return 0.0
    at_lag_2 = _offset_variance(images, lag=2)
    least, most = _WHITE_RATIO_RANGE
    return ((at_lag_1 + at_lag_2) / 2) ** 0.5 if least < at_lag_2 / at_lag_1 < most else 0.0


def _profile(image: Array) -> Array:
    """``(S, Z, Y, segments)``: the profile along y, from the stretch round each segment."""
    image = np.pad(image, [(0, 0)] * 3 + [(0, -image.shape[-1] % _SEGMENT_LENGTH)], "symmetric")
    steps = np.nan_to_num(np.diff(binned(image, (1, _SEGMENT_LENGTH)), axis=2, prepend=0))
    steps[:, :, 0] = 0
    radius = REACH // _SEGMENT_LENGTH
    padded = np.pad(steps, [(0, 0)] * 3 + [(radius, radius)], "symmetric")
    stretches = sliding_window_view(padded, 2 * radius + 1, axis=3)
    deviations = np.abs(stretches - np.median(stretches, axis=-1, keepdims=True))
    limit = _OUTLIER_SIGMAS / MAD_PER_SIGMA * np.median(deviations, axis=-1, keepdims=True)
    mean_steps = np.mean(stretches, axis=-1, where=deviations <= limit)
    return np.cumsum(mean_steps, axis=2, dtype=np.float64)


def _haar_denoised(profile: Array, sigma: float, dilation: int = 1) -> Array:
    """Hard-threshold the undecimated Haar transform along y, for white noise of level ``sigma``.

    Each call does one level, which pairs the rows that are ``dilation`` apart.
    """
    if dilation == 1 << _HAAR_LEVELS:
        return profile
    following = np.roll(profile, -dilation, axis=2)
    mean, detail = (profile + following) / 2, (profile - following) / 2
    mean = _haar_denoised(mean, sigma, 2 * dilation)
    # A detail averages 2 · dilation rows, which lowers its noise by the root of that number.
    detail[np.abs(detail) < _HAAR_THRESHOLD * sigma / (2 * dilation) ** 0.5] = 0
    return (mean + detail + np.roll(mean - detail, dilation, axis=2)) / 2


def _offsets(image: Array, sigma: float) -> Array:
    """``(1, Z, Y, X)``: the estimate of the rows' offsets, whose level is ``sigma``."""
    profile, margin = _profile(image.mean(axis=0, keepdims=True)), 1 << _HAAR_LEVELS
    padded = np.pad(profile, [(0, 0), (0, 0), (margin, margin), (0, 0)], "symmetric")
    offsets = profile - _haar_denoised(padded, sigma)[:, :, margin:-margin]
    return np.repeat(offsets.astype(image.dtype), _SEGMENT_LENGTH, axis=3)[..., : image.shape[3]]


def removed(image: Array, rows: float, columns: float) -> Array:
    """Return ``(S, Z, Y, X)`` without row and column offsets of these standard deviations."""
    if rows:
        image = image - _offsets(image, rows)
    if columns:
        image = image - _offsets(image.swapaxes(2, 3), columns).swapaxes(2, 3)
    return image
