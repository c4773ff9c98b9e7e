"""Telling a bead's faint out-of-focus light from the background and its noise.

Each voxel of a widefield bead's cone lies far below the noise, yet the cone holds most of the
light. The cone is nearly symmetric about the optical axis, so it is measured on *rings*: the voxels
of one plane that have the same distance r from the axis.

1. The rings are fitted with the cone of geometrical optics. At the defocus z its intensity is
   h / (h² + r²)^(3/2) for r < slope · z, where h = slope · z / tan(aperture).
2. What that fit leaves is averaged over ever more rings, and kept where it is significant.

Bright voxels keep their measured values, so the aberrations of the focus are kept too.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_tv.core.arrays import Array

# Chosen.
_PERIPHERY = 0.4  # The share of each plane that lies farthest from the bead.
_OUTLIER = 4  # A voxel this many standard deviations above the median is no background.
_BRIGHT = 2  # A voxel whose smoothed value is this many above it keeps its measured value.
_SIGNIFICANCE = 3  # The standard errors by which the mean of a ring must differ from 0.
_CONE_SIGNIFICANCE = 6  # The same for the fitted cone. It is higher, as many cones are tried.
_WINDOWS = ((1, 1), (3, 3), (3, 7), (7, 11))  # Planes and rings that are pooled, in turn.
_CONE_SLOPES = np.geomspace(0.1, 16, 48)  # Pixels by which the radius grows in each plane.
_APERTURES = np.radians([10, 35, 50, 60, 68])  # Half-angles of the objective.
_FAR_FROM_FOCUS = 0.25  # The cone must also show beyond this share of the stack's depth.


class _Background(NamedTuple):
    """Its ``level``, the standard ``error`` of that, and the ``noise`` of one voxel."""

    level: float
    error: float
    noise: float


def noise_below_zero(values: Array) -> float:
    """The noise's standard deviation in values whose background has been taken off. It is measured
    on the negative half, which holds no light."""
    return math.sqrt(2 * np.mean(np.minimum(values, 0) ** 2))


def _background(values: Array) -> _Background:
    """The mean of the values without bright outliers. The noise is measured below their median."""
    median = float(np.median(values))
    noise = noise_below_zero(values - median)
    kept = values[values <= median + _OUTLIER * noise]
    return _Background(level=float(kept.mean()), error=noise / math.sqrt(kept.size), noise=noise)


def _cone(defocus: Array, rings: int, slope: float, aperture: float) -> Array:
    """The light ``(planes, rings)`` of rays that fill the aperture evenly, with a soft rim."""
    depth, radius = np.maximum(defocus, 0.5)[:, None], np.arange(rings)
    height = depth * slope / math.tan(aperture)
    return np.clip(slope * depth - radius + 0.5, 0, 1) * height / (height**2 + radius**2) ** 1.5


def _regression(shape: Array, sums: Array, counts: Array) -> tuple[float, float]:
    """The factor on ``shape`` that fits the rings best beside a constant, and its standard error
    in units of the noise."""
    centred = shape - np.sum(shape * counts) / max(counts.sum(), 1)
    size = float(np.sum(centred**2 * counts))
    return (float(np.sum(centred * sums)) / size, size**-0.5) if size > 0 else (0.0, math.inf)


def _fitted_cone(sums: Array, counts: Array, focus: float, noise: float) -> Array:
    """The cone ``(planes, rings)`` that fits best; or zeros if none is significant, as for a
    confocal bead. ``sums`` and ``counts`` hold the light and the number of each ring's voxels.
    """
    defocus = np.abs(np.arange(len(sums)) - focus)

    def score(shape: Array, planes: Array | slice = slice(None)) -> float:
        """How many standard errors its light is above 0, for noise of level 1."""
        factor, error = _regression(shape[planes], sums[planes], counts[planes])
        return factor / error

    cones = itertools.product(_CONE_SLOPES, _APERTURES)
    best = max((_cone(defocus, sums.shape[1], *cone) for cone in cones), key=score)
    is_far = defocus > _FAR_FROM_FOCUS * len(sums)
    if min(score(best) / _CONE_SIGNIFICANCE, score(best, is_far) / _SIGNIFICANCE) <= noise:
        return np.zeros_like(sums)
    return best * _regression(best, sums, counts)[0]


def _significant(sums: Array, counts: Array, background: _Background) -> Array:
    """The rings' means. One that does not stand out of the noise is pooled with more and more of
    its neighbours, and is 0 if it never does."""
    means, is_undecided = np.zeros_like(sums), np.ones(sums.shape, bool)
    for window in _WINDOWS:
        pooled, count = (
            ndimage.correlate(values * is_undecided, np.ones(window), mode="constant")
            for values in (sums, counts)
        )
        count = np.maximum(count, 1)
        error = np.hypot(background.noise / np.sqrt(count), background.error)
        is_significant = is_undecided & (np.abs(pooled) / count > _SIGNIFICANCE * error)
        means[is_significant] = (pooled / count)[is_significant]
        is_undecided &= ~is_significant
    return means


def cleaned(bead: Array, centre: Array) -> Array:
    """A stack ``(Z, Y, X)`` without its background, and with its faint voxels denoised."""
    y, x = np.indices(bead.shape[1:])
    radii = np.hypot(y - centre[1], x - centre[2])
    rings, is_far = radii.round().astype(np.intp), radii >= np.quantile(radii, 1 - _PERIPHERY)
    rough = _background(bead[:, is_far])
    smooth = ndimage.gaussian_filter(bead, 1.0, mode="nearest")
    is_faint = smooth <= rough.level + _BRIGHT * rough.noise

    def ring_sums(values: Array | float) -> Array:
        return np.array([np.bincount(rings.ravel(), plane.ravel()) for plane in values * is_faint])

    counts = ring_sums(1.0)
    cone = _fitted_cone(ring_sums(bead - rough.level), counts, centre[0], rough.noise)[:, rings]
    background = _background((bead - cone)[:, is_far])
    light = bead - background.level
    faint = cone + _significant(ring_sums(light - cone), counts, background)[:, rings]
    return np.maximum(np.where(is_faint, faint, light), 0)
