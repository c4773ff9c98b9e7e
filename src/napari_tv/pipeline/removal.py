"""Setting a finished result against its data, as the refit and the residual check both do."""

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


class Part(NamedTuple):
    """The colour samples of an image that share one noise, and their result ``(S, Z, Y, X)``."""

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
    """The valid pixels that got no focused light from beyond the frame, which the result lacks."""
    if problem.periodic:
        return problem.valid
    inside = np.zeros(problem.image.shape[1:], bool)
    radii = [side // 2 for side in core_of(psf).shape]
    inside[tuple(slice(r, n - r) for r, n in zip(radii, problem.image.shape[1:], strict=True))] = (
        True
    )
    return inside if problem.valid is None else inside & problem.valid


def parts(problem: Problem, result: Array, noise: Noise, model: Model | None) -> list[Part]:
    """One part; or one for each sample, if the samples are separate channels."""
    if len(noise.samples) == len(result):
        return [
            part
            for k, own in enumerate(noise.samples)
            for part in parts(of_sample(problem, k), result[k : k + 1], own, model)
        ]
    if isinstance(model, Measurable) and model.ignores_outliers() and noise.sigma:
        problem = replace(problem, image=hot_pixels.repaired(problem.image, noise))
    return [Part(problem, result, noise, background=getattr(model, "background", 0.0))]
