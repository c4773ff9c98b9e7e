"""The first estimate: ROF, after Anscombe's transform has made the noise as strong everywhere."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.models.adaptive.scaled import Scaled
from napari_tv.models.rof import ROF

_ITERATIONS = 24
"""Chosen: a fixed count keeps tiles alike, and more change the result by under 0.01 dB."""
_LEAST_SLOPE = 1e-3
_KNEE_PHOTONS = 0.6
_LEAST_KNEE = 0.1
"""Derived: below 0.6² photons the square root is not Anscombe's, and goes on straight. Chosen: nor
does it follow the noise below a tenth of its level."""


def _knee(slope: float) -> float:
    return max(_KNEE_PHOTONS * slope, _LEAST_KNEE)


def stabilised(image: Array, slope: float) -> Array:
    """Noise of variance 1 + slope · intensity gets the variance 1."""
    if slope <= _LEAST_SLOPE:
        return image
    knee, variance = _knee(slope), 1 + slope * image
    root = np.where(variance > knee**2, 2 * np.sqrt(np.abs(variance)), knee + variance / knee)
    return (root - 2) / slope


def _unstabilised(image: Array, slope: float) -> Array:
    knee, root = _knee(slope), image * slope / 2 + 1
    return (np.where(root > knee, root**2, knee * (2 * root - knee)) - 1) / slope


def _rof(scaled: Scaled, image: Array, weight: float) -> Array:
    problem = replace(scaled.problem, image=image, psf=None, valid=None, periodic=False)
    solver = ROF(weight).solve(problem)
    if solver.stride():
        solver.advance(_ITERATIONS)
    return solver.solution()


def _for_shares(scaled: Scaled, image: Array, weight: float, share: Array) -> Array:
    """ROF has one weight. So each pixel is interpolated between results whose weights are halved
    in turn."""
    halvings = -np.log2(share) / 2
    out = np.zeros_like(image)
    for count in range(math.floor(halvings.min()), math.ceil(halvings.max()) + 1):
        out += np.maximum(1 - np.abs(halvings - count), 0) * _rof(scaled, image, weight / 2**count)
    return out


def _pointwise(change: Callable[[Array, float], Array], image: Array, slope: float) -> Array:
    if slope <= _LEAST_SLOPE:
        return image
    out = np.empty_like(image)

    def fill(rows: slice) -> None:
        out[..., rows, :] = change(image[..., rows, :], slope)

    threads.run(fill, threads.bands(image.shape))
    return out


def smoothed(scaled: Scaled, image: Array, weight: float) -> Array:
    image = _pointwise(stabilised, image, scaled.slope)
    if scaled.share is None:
        image = _rof(scaled, image, weight)
    else:
        image = _for_shares(scaled, image, weight, scaled.share)
    return _pointwise(_unstabilised, image, scaled.slope)
