"""The oscillating atoms, for texture: plane waves under sine windows that overlap by half.

They form a tight Gabor frame in each plane. Under noise, a coefficient's squared magnitude over its
mean is exponentially distributed, so it exceeds t with probability e⁻ᵗ. Its *score* is √(2t), which
is as rare as a Gaussian score of that size, up to a small factor.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array

SIDE = 32
"""Chosen, in pixels. A wave that is significant in a smaller window is kept by the filter."""
HOP = SIDE // 2
_LOWEST = 2
"""Chosen, in cycles a window. Slower waves are the blobs' and the ridges' to test."""
_ROWS_AT_ONCE = 8
"""Tuned: so many rows of windows stay in the cache."""
_ROUNDS = 4
"""Chosen: each round takes out about half of what a strong wave has left above the threshold."""
_LARGEST_PIXEL = 4.0
"""Chosen, in standard deviations. Pixels are limited to this, since a few stray photons in the dark
would otherwise raise the score of every wave."""
ATOMS_A_PIXEL = 2
"""Derived: four windows cover a pixel, and a real image's coefficients come in conjugate pairs."""

_BELL = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE).astype(np.float32)
_WINDOW = np.outer(_BELL, _BELL)


@cache
def frequencies() -> tuple[Array, Array]:
    """Of the coefficients along y and x, in radians a pixel."""
    return 2 * np.pi * fft.fftfreq(SIDE), 2 * np.pi * fft.rfftfreq(SIDE)


def _gains(power: Array) -> Array:
    """What turns a coefficient's magnitude into its score, under noise of this power."""
    y, x = frequencies()
    gains = np.sqrt(2 / (power * np.sum(np.square(_WINDOW))))
    # At the Nyquist frequencies a coefficient is real, and its tail is that of twice the variance.
    gains[np.ix_([0, HOP], [0, HOP])] /= 2**0.5
    return (gains * (np.hypot(y[:, None], x) >= _LOWEST * 2 * np.pi / SIDE)).astype(np.float32)


def _padded(plane: Array) -> Array:
    """In a frame of zeros that fills up the windows, and with its pixels limited."""
    height, width = plane.shape
    out = np.zeros([n + 2 * HOP + -n % HOP for n in plane.shape], np.float32)
    np.clip(plane, -_LARGEST_PIXEL, _LARGEST_PIXEL, out=out[HOP : HOP + height, HOP : HOP + width])
    return out


class Windows(NamedTuple):
    """The window in row i and column j is centred on the pixel (i · HOP, j · HOP). ``coefficients``
    and their ``scores`` are ``(windows, y, x)``."""

    rows: Array
    columns: Array
    coefficients: Array
    scores: Array


def above(plane: Array, power: Array, threshold: float) -> Windows:
    """The windows of a plane in which a score exceeds the threshold."""
    # The windows of a row of pixels are transformed once, for both rows of windows that hold them.
    segments, gains = sliding_window_view(_padded(plane), SIDE, axis=1)[:, ::HOP], _gains(power)

    def in_rows(first: int) -> Windows:
        along_x = fft.rfft(segments[first * HOP : (first + _ROWS_AT_ONCE + 1) * HOP] * _BELL)
        stacked = np.moveaxis(sliding_window_view(along_x, SIDE, axis=0)[::HOP], -1, 1)
        coefficients = fft.fft(stacked * _BELL[:, None, None], axis=1, overwrite_x=True)
        scores = np.abs(coefficients)
        scores *= gains[:, None]
        rows, columns = np.nonzero(scores.max(axis=1).max(axis=2) > threshold)
        return Windows(
            first + rows, columns, coefficients[rows, :, columns], scores[rows, :, columns]
        )

    parts = threads.run(in_rows, range(0, len(segments) // HOP - 1, _ROWS_AT_ONCE))
    return Windows(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _again(padded: Array, power: Array, threshold: float, before: Windows) -> Windows:
    """Like ``above`` on a padded plane, for the windows that overlap those found ``before``."""
    windows = sliding_window_view(padded, (SIDE, SIDE))[::HOP, ::HOP]
    is_near = np.zeros(windows.shape[:2], bool)
    is_near[before.rows, before.columns] = True
    rows, columns = np.nonzero(ndimage.maximum_filter(is_near, 3))
    coefficients = fft.rfft2(windows[rows, columns] * _WINDOW)
    scores = np.abs(coefficients) * _gains(power)
    is_above = scores.max(axis=(1, 2)) > threshold
    return Windows(*(part[is_above] for part in (rows, columns, coefficients, scores)))


def significant(
    plane: Array, power: Array, threshold: float, fraction: Callable[[Array], Array]
) -> Array | None:
    """The part of a plane that has scores above the threshold, or None if there is none.

    Each coefficient is taken by the ``fraction`` for its score. Windows overlap, so a strong wave
    keeps some of its score, and this is repeated while any would still be taken by half or more.
    """
    found = above(plane, power, threshold)
    if not len(found.rows):
        return None
    rest = _padded(plane)
    for _ in range(_ROUNDS):
        fractions = fraction(found.scores)
        blocks = fft.irfft2(found.coefficients * fractions, (SIDE, SIDE)) * _WINDOW
        for top, left, block in zip(HOP * found.rows, HOP * found.columns, blocks, strict=True):
            rest[top : top + SIDE, left : left + SIDE] -= block
        rest[:HOP] = rest[HOP + len(plane) :] = 0
        rest[:, :HOP] = rest[:, HOP + plane.shape[1] :] = 0
        is_strong = fractions.max(axis=(1, 2), initial=0) >= 0.5
        if not is_strong.any():
            break
        found = _again(rest, power, threshold, Windows(*(part[is_strong] for part in found)))
    return (_padded(plane) - rest)[HOP : HOP + len(plane), HOP : HOP + plane.shape[1]]
