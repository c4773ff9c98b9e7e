"""Adaptive's first estimate, the pilot: ROF denoising after Anscombe's transform.

    p = A⁻¹(argmin_w ½‖w − A(f)‖² + weight · Σ|∇w|),   A(x) = 2 (√(1 + slope · x) − 1) / slope.

The noise in f has the variance 1 + slope · x at the intensity x, and that in A(f) has the variance
1 everywhere. Below a *knee*, where the root would be too steep, A continues as a straight line.
"""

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
"""Chosen: under a smaller slope A is taken as the identity, since its formula loses precision."""
_KNEE_PHOTONS = 0.6
"""Derived: Anscombe's transform adds 3/8 of a photon under the root, which is about 0.6²."""
_LEAST_KNEE = 0.1
"""Chosen: A does not follow the noise below this fraction of its usual level."""


def _knee(slope: float) -> float:
    """The noise level below which A is straight."""
    return max(_KNEE_PHOTONS * slope, _LEAST_KNEE)


def stabilised(image: Array, slope: float) -> Array:
    """A(image)."""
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


def _rof_by_variance(scaled: Scaled, image: Array, weight: float, fraction: Array) -> Array:
    """For a mean of frames, in which this ``fraction`` of the variance is left at each pixel.

    A pixel needs the weight · √fraction, but ROF has one weight for the whole image. So ROF runs
    with the weight halved in turn, and each pixel is interpolated between those results.
    """
    halvings = -np.log2(fraction) / 2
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
    """The pilot p of this image."""
    image = _pointwise(stabilised, image, scaled.slope)
    if scaled.relative_variance is None:
        image = _rof(scaled, image, weight)
    else:
        image = _rof_by_variance(scaled, image, weight, scaled.relative_variance)
    return _pointwise(_unstabilised, image, scaled.slope)
