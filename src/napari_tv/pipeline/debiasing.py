"""``debias=True``: refitting a finished result to its data."""

import numpy as np

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.models.measurable import Measurable
from napari_tv.models.significance.refit import lost_height
from napari_tv.models.significance.residual import in_sigmas
from napari_tv.noise.model import Noise
from napari_tv.pipeline.removal import Part, parts


def _refitted(part: Part) -> Array:
    if not part.noise.sigma:
        return part.result
    added = lost_height(part.residual(), in_sigmas(part.result, part.noise))
    return part.result + np.multiply(added, part.noise.sigma, dtype=part.result.dtype)


@blas.serial()
def debiased(model: Model, problem: Problem, result: Array) -> Array:
    """``result`` ``(S, Z, Y, X)`` is the model's solution of the problem."""
    assert isinstance(model, Measurable) and isinstance(model.noise, Noise)
    refitted = np.concatenate(
        [_refitted(own) for own in parts(problem, result, model.noise, model)]
    )
    is_light = model.values().get("nonnegative") or (problem.psf is not None and result.min() >= 0)
    return np.maximum(refitted, 0, out=refitted) if is_light else refitted
