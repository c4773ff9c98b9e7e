"""The oscillating atoms, for texture: plane waves under sine windows that overlap by half.

They form a tight Gabor frame in each plane. Under noise, a coefficient's squared magnitude over its
mean is exponentially distributed, so it exceeds t with probability e⁻ᵗ. Its *score* is √(2t), which
is as rare as a Gaussian score of that size, up to a small factor.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_tv.core.arrays import Array

SIDE = 32
"""Chosen, in pixels. A wave that is significant in a smaller window is kept by the filter."""
HOP = SIDE // 2
_LOWEST = 2
"""Chosen, in cycles a window. Slower waves are the blobs' and the ridges' to test."""
_ROWS_AT_ONCE = 8
"""Tuned: so many rows of windows stay in the cache."""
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
    return np.pad(plane, [(HOP, HOP + -n % HOP) for n in plane.shape])


def analysed(plane: Array, power: Array) -> Iterator[tuple[int, Array, Array]]:
    """In parts: the first row of windows, their coefficients ``(rows, columns, y, x)``, and the
    scores. The window in row i and column j is centred on the pixel (i · HOP, j · HOP)."""
    windows, gains = sliding_window_view(_padded(plane), (SIDE, SIDE))[::HOP, ::HOP], _gains(power)
    for first in range(0, len(windows), _ROWS_AT_ONCE):
        coefficients = fft.rfft2(windows[first : first + _ROWS_AT_ONCE] * _WINDOW)
        yield first, coefficients, np.abs(coefficients) * gains


def significant(
    plane: Array, power: Array, threshold: float, share: Callable[[Array], Array]
) -> Array | None:
    """The part of a plane that has scores above the threshold, each by its ``share``; or None."""
    out = None
    for first, coefficients, scores in analysed(plane, power):
        rows, columns = np.nonzero(scores.max(axis=(2, 3)) > threshold)
        if not len(rows):
            continue
        out = _padded(np.zeros_like(plane)) if out is None else out
        kept = coefficients[rows, columns] * share(scores[rows, columns])
        blocks = fft.irfft2(kept, (SIDE, SIDE)) * _WINDOW
        for top, left, block in zip(HOP * (first + rows), HOP * columns, blocks, strict=True):
            out[top : top + SIDE, left : left + SIDE] += block
    return None if out is None else out[HOP : HOP + len(plane), HOP : HOP + plane.shape[1]]
