"""Comparing a finished result with its data, for the refit and for the residual check.

Both need the residual f − (Ku + background), where f is the data, u the result and K the blur.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.adaptive.samples import of_sample
from napari_tv.models.base import Model
from napari_tv.models.measurable import Measurable
from napari_tv.models.significance.dictionary import core_of
from napari_tv.models.significance.residual import Residual
from napari_tv.noise import hot_pixels
from napari_tv.noise.model import Noise
from napari_tv.pipeline.degrade import blurred


class Comparison(NamedTuple):
    """Those colour samples of an image that one ``noise`` describes, with their ``result``
    ``(S, Z, Y, X)``. ``background`` is the constant light that the model left out of the result."""

    problem: Problem
    result: Array
    noise: Noise
    background: float

    def residual(self) -> Residual:
        problem, prediction = self.problem, self.result
        if problem.psf is not None:
            prediction = blurred(replace(problem, image=self.result.astype(problem.image.dtype)))
            problem = replace(problem, valid=_predictable(problem, problem.psf))
        return Residual.of(problem, prediction + self.background, self.noise)


def _predictable(problem: Problem, psf: Array) -> Array | None:
    """The mask of the valid pixels at which Ku is known.

    The result ends at the image's edges, so it cannot predict the pixels into which the PSF's core
    brought light from beyond them.
    """
    if problem.periodic:
        return problem.valid
    shape = problem.image.shape[1:]
    radii = [side // 2 for side in core_of(psf).shape]
    inside = np.zeros(shape, bool)
    inside[tuple(slice(r, n - r) for r, n in zip(radii, shape, strict=True))] = True
    return inside if problem.valid is None else inside & problem.valid


def comparisons(
    problem: Problem, result: Array, noise: Noise, model: Model | None
) -> list[Comparison]:
    """Return one comparison, or one for each colour sample if each has a noise of its own."""
    if len(noise.samples) == len(result):
        return [
            comparison
            for k, sample_noise in enumerate(noise.samples)
            for comparison in comparisons(
                of_sample(problem, k), result[k : k + 1], sample_noise, model
            )
        ]
    if isinstance(model, Measurable) and model.ignores_outliers() and noise.sigma:
        # Such a model is meant to remove hot pixels, so they must not count as lost structure.
        problem = replace(problem, image=hot_pixels.repaired(problem.image, noise))
    background = getattr(model, "background", 0.0)
    return [Comparison(problem=problem, result=result, noise=noise, background=background)]
