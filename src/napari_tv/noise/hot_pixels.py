"""Detecting and repairing hot and dead pixels, single or in pairs.

Light that has passed a lens also raises the pixels next to its peak, and a fault of the sensor does
not. Let v be a pixel's value, m the median of its four nearest neighbours, b the median of the
border of its 5 by 5 window, and σ the noise level there. The pixel is a fault if it passes three
tests:

1. It is sharper than any real spot: (m − b) · sign(v − m) < _SHOULDER_FRACTION · |v − b|.
2. It is no noise: |v − m| > _SIGMAS · σ, plus an allowance for the skew of photon counts.
3. It is no texture: excess > margin · max(texture − 2σ, σ). The *texture* is the range of its eight
   neighbours, and the *excess* is how far v lies outside that range. The highest and the lowest
   neighbour are left out of both, because either may be the other fault of a pair.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, read_only
from napari_tv.core.kernels.outliers import mark_outliers
from napari_tv.noise.model import Noise

_SIGMAS = 4.5
"""Chosen: Gaussian noise exceeds it in about 7 pixels of a million."""
_STANDARD_ERRORS, _LARGEST_UNCERTAINTY = 3, 0.5
"""Chosen: a doubtful estimate was set low, and would make faults of a fine texture. So σ is raised
by this many of its standard errors, up to a factor of about 4."""
_SKEW_PHOTONS = 3
"""Derived: the skew of a Poisson count raises that quantile by (4.5² − 1) / 6 ≈ 3 photons."""
_SHOULDER_FRACTION = 0.25
"""Derived: a Gaussian spot of σ = 0.6 pixels has exp(−1 / 2σ²) ≈ 1/4 of its height one pixel away.
That is the sharpest spot that is taken for real."""

# The next five constants were chosen on photographs, which have real details of one pixel.
_HOT_MARGIN, _DEAD_MARGIN = 1, 0.3
"""The margins in the third test, for a single hot pixel and for a dead one."""
_RARE_FAULT_MARGIN = 10
"""The margin for a pair of hot pixels, and for a dim pixel that is not dead."""
_SINGLE_FRACTION = 0.6
"""A pixel is single if it keeps this fraction of its excess when all eight neighbours count."""
_DEAD_FRACTION = 0.05
"""A pixel is dead if it has less than this fraction of its neighbours' light."""

_REPORTED_SIGMAS, _REPORTED_FRACTION, _REPORTED_COUNT = 7, 5e-5, 4
"""Chosen: the user is told of faults only if they are this far above the noise, make up this
fraction of the pixels, and are this many."""

# These masks select the 4 nearest neighbours, all 8 neighbours, and the border of a flat window.
_OFFSETS = np.mgrid[-2:3, -2:3]
_DISTANCES = np.hypot(*_OFFSETS).ravel()
_NEAREST, _NEIGHBOURS = _DISTANCES == 1, (_DISTANCES > 0) & (_DISTANCES < 2)
_BORDER = _DISTANCES >= 2


def _outliers(image: Array, least_step: float) -> tuple[Array, ...]:
    """The indices of the pixels that lie this far above three nearest neighbours, or below."""
    planes = read_only(image).reshape(-1, *image.shape[2:])
    is_outlier = np.zeros(planes.shape, bool)
    if np.isfinite(least_step):
        mark_outliers(is_outlier, planes, float(least_step))
    return np.unravel_index(np.flatnonzero(is_outlier), image.shape)


def _windows(image: Array, indices: tuple[Array, ...]) -> Array:
    """``(N, 25)``: the window round each of these pixels, mirrored about the image's edges."""
    sample, plane, *centres = (index[:, None] for index in indices)
    rows, columns = (
        n - 1 - np.abs(n - 1 - np.abs(centre + offsets.ravel()))
        for n, centre, offsets in zip(image.shape[2:], centres, _OFFSETS, strict=True)
    )
    return image[sample, plane, rows, columns]


def _interpolated(windows: Array) -> Array:
    """Estimate each window's centre from its four pairs of opposite neighbours.

    A pair has more weight the better it agrees, so that the interpolation follows an edge.
    """
    neighbours = windows[:, _NEIGHBOURS].astype(np.float64)
    first, opposite = neighbours[:, :4], neighbours[:, :3:-1]
    differences = np.abs(first - opposite)
    weights = 1 / (differences + np.median(differences, axis=1, keepdims=True) + 1e-100) ** 2
    return np.average((first + opposite) / 2, axis=1, weights=weights)


class _Candidates(NamedTuple):
    """The pixels that pass the first test. ``value`` is v, and ``nearest`` is m."""

    indices: tuple[Array, ...]
    windows: Array
    value: Array
    nearest: Array
    excess: Array
    texture: Array
    is_single: Array


def _candidates(image: Array, least_step: float) -> _Candidates:
    indices = _outliers(image, least_step)
    windows = _windows(image, indices)
    value, nearest = image[indices], np.median(windows[:, _NEAREST], axis=1)
    background = np.median(windows[:, _BORDER], axis=1)
    shoulder = (nearest - background) * np.sign(value - nearest)
    is_sharp = shoulder < _SHOULDER_FRACTION * abs(value - background)

    windows, value = windows[is_sharp], value[is_sharp]
    ranked = np.sort(windows[:, _NEIGHBOURS], axis=1)
    excess = np.maximum(value - ranked[:, -2], ranked[:, 1] - value)
    excess_over_all = np.maximum(value - ranked[:, -1], ranked[:, 0] - value)
    return _Candidates(
        indices=tuple(index[is_sharp] for index in indices),
        windows=windows,
        value=value,
        nearest=nearest[is_sharp],
        excess=excess,
        texture=ranked[:, -2] - ranked[:, 1],
        is_single=excess_over_all > _SINGLE_FRACTION * excess,
    )


def _faults(image: Array, noise: Noise, sigmas: float) -> tuple[tuple[Array, ...], Array]:
    """The indices and the windows of the faults, with ``sigmas`` as the second test's limit."""
    noise = noise.scaled(math.exp(_STANDARD_ERRORS * min(noise.uncertainty, _LARGEST_UNCERTAINTY)))
    # Candidates need only half the limit at the mean intensity, since dark regions have less noise.
    mean_level = np.sqrt(noise.variance(np.array([noise.mean])).item())
    pixels = _candidates(image, least_step=sigmas / 2 * mean_level)

    brightness = np.maximum(pixels.nearest, pixels.windows[:, _BORDER].mean(axis=1))
    level, is_hot = np.sqrt(noise.variance(brightness)), pixels.value > pixels.nearest
    skew = np.where(is_hot, _SKEW_PHOTONS * noise.gain * (sigmas / _SIGMAS) ** 2, 0)
    is_fault = abs(pixels.value - pixels.nearest) > sigmas * level + skew

    # Black is the camera's offset. Failing that it is 0, or the lowest value of a shifted image.
    black = max(noise.offset or -math.inf, float(np.fmin.reduce(image, axis=None, initial=0)))
    is_dead = ~is_hot & (pixels.value - black < _DEAD_FRACTION * (pixels.nearest - black))
    margin = np.select(
        [is_hot & pixels.is_single, is_dead], [_HOT_MARGIN, _DEAD_MARGIN], _RARE_FAULT_MARGIN
    )
    is_fault &= pixels.excess > margin * np.maximum(pixels.texture - 2 * level, level)
    return tuple(index[is_fault] for index in pixels.indices), pixels.windows[is_fault]


def repaired(image: Array, noise: Noise) -> Array:
    """Return the image ``(S, Z, Y, X)`` with each fault interpolated from its neighbours."""
    if min(image.shape[2:]) <= 2:
        return image
    indices, windows = _faults(image, noise, _SIGMAS)
    if len(windows):
        image = image.copy()
        image[indices] = _interpolated(windows)
    return image


def faulty_fraction(images: Sequence[Array], noise: Noise) -> float:
    """The fraction of the pixels that are clearly faults, or 0 if they are too few to report."""
    count = sum(len(_faults(image, noise, _REPORTED_SIGMAS)[1]) for image in images)
    fraction = count / sum(image.size for image in images)
    return fraction if count >= _REPORTED_COUNT and fraction >= _REPORTED_FRACTION else 0.0
