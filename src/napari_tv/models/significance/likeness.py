"""Evidence of removed structure that does not rest on a noise estimate.

Noise resembles neither the result nor what was removed from another plane, frame or channel. Both
tests use the *detail* of an image, its difference of two Gaussians, where structure stands out.
"""

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array

# All chosen.
_DETAIL = (1.0, 3.0)  # The widths of the two Gaussians, in pixels.
_PIXELS_A_SAMPLE = 25  # So many pixels of the detail count as one independent sample.
_STANDARD_ERRORS = 3
_STRONG = 2.0  # The result's detail is structure where it is this many times the residual's.
_NOTABLE_LOSS = 0.15  # Of the detail's amplitude. Less is removed by any honest denoising.


def detail(image: Array) -> Array:
    """Of each plane of an image ``(..., Y, X)``."""
    fine, coarse = (filters.gaussian(image, (width, width)) for width in _DETAIL)
    return fine - coarse


def _assured(first: Array, second: Array) -> float:
    """The correlation, less the most that chance could have added to it."""
    products = [
        float(np.sum(a * b, dtype=np.float64))
        for a, b in ((first, second), (first, first), (second, second))
    ]
    if not products[1] * products[2]:
        return 0.0
    correlation = products[0] / (products[1] * products[2]) ** 0.5
    chance = _STANDARD_ERRORS * (_PIXELS_A_SAMPLE / first.size) ** 0.5
    return float(np.tanh(np.arctanh(np.clip(correlation, -0.999, 0.999)) - chance))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64)))) if values.size else 0.0


def with_result(removed: Array, kept: Array) -> float:
    """The correlation of two details, where the result clearly holds structure. Elsewhere the
    result may hold a fraction of the noise, which rightly resembles the rest of the noise."""
    strong = np.abs(kept) > _STRONG * _rms(removed)
    removed, kept = removed[strong], kept[strong]
    return _assured(removed, np.sign(kept)) if _rms(removed) > _NOTABLE_LOSS * _rms(kept) else 0.0


def with_neighbour(removed: Array, other: Array, kept: Array) -> float:
    """The correlation of the details that were removed from two planes, frames or channels."""
    return _assured(removed, other) if _rms(removed) > _NOTABLE_LOSS * _rms(kept) else 0.0
