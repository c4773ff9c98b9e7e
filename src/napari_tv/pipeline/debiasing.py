"""``debias=True``: refitting a finished result to its data.

A denoiser lowers the contrast of what it keeps. ``models.significance.refit`` has the equations
that estimate the lost height h, in units of the noise level σ. This module returns u + σ · h for
the result u of any model.
"""

import numpy as np

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.models.measurable import Measurable
from napari_tv.models.significance.refit import lost_height
from napari_tv.models.significance.residual import in_sigmas
from napari_tv.noise.model import Noise
from napari_tv.pipeline.comparison import Comparison, comparisons


def _refitted(comparison: Comparison, model: Measurable) -> Array:
    result, noise = comparison.result, comparison.noise
    if not noise.sigma:
        return result
    height = lost_height(comparison.residual(), in_sigmas(result, noise), model.meets_constraint())
    return result + np.multiply(height, noise.sigma, dtype=result.dtype)


@blas.serial()
def debiased(model: Model, problem: Problem, result: Array) -> Array:
    """Refit ``result`` ``(S, Z, Y, X)``, which is the model's solution of the problem."""
    assert isinstance(model, Measurable) and isinstance(model.noise, Noise)
    refitted = np.concatenate(
        [
            _refitted(comparison, model)
            for comparison in comparisons(problem, result, model.noise, model)
        ]
    )
    # The refit can undershoot, and must not break a constraint that the solver has kept.
    is_nonnegative = model.values().get("nonnegative") or (
        problem.psf is not None and result.min() >= 0
    )
    return np.maximum(refitted, 0, out=refitted) if is_nonnegative else refitted
