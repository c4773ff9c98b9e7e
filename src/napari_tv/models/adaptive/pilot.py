"""The first estimate: ROF, after Anscombe's transform has made the noise as strong everywhere."""

from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.models.adaptive.scaled import Scaled
from napari_tv.models.rof import ROF

_ITERATIONS = 48
"""Chosen: a fixed count keeps tiles alike, and more change the result by under 0.01 dB."""
_LEAST_SLOPE = 1e-3
_KNEE_PHOTONS = 0.6
_LEAST_KNEE = 0.1
"""Derived: below 0.6² photons the square root is not Anscombe's, and goes on straight. Chosen: nor
does it follow the noise below a tenth of its level."""


def smoothed(scaled: Scaled, image: Array, weight: float) -> Array:
    slope = scaled.slope
    knee = max(_KNEE_PHOTONS * slope, _LEAST_KNEE)
    if slope > _LEAST_SLOPE:
        variance = 1 + slope * image
        image = np.where(variance > knee**2, 2 * np.sqrt(np.abs(variance)), knee + variance / knee)
        image = (image - 2) / slope
    solver = ROF(weight).solve(
        replace(scaled.problem, image=image, psf=None, valid=None, periodic=False)
    )
    if solver.stride():
        solver.advance(_ITERATIONS)
    image = solver.solution()
    if slope > _LEAST_SLOPE:
        root = image * slope / 2 + 1
        image = (np.where(root > knee, root**2, knee * (2 * root - knee)) - 1) / slope
    return image
