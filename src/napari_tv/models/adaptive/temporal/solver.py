"""Restoring a frame's mean with its neighbours, whose noise differs from place to place."""

from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.adaptive.solver import Settings, Stages
from napari_tv.models.adaptive.temporal.movie import Mean

_USUAL_SHARE = 75
"""Chosen: the percentile of a frame's shares that it is deblurred for."""
_NOTABLE_EXCESS = 1.5
_WEIGHT_POWER = 1.5
"""Derived from the rule for a deblurring weight, which goes as about this power of the noise."""


def _evened(problem: Problem, settings: Settings, share: Array, usual: float) -> Array:
    """Where there is more noise than usual, the rest is taken out."""
    if share.max() < _NOTABLE_EXCESS * usual:
        return problem.image
    weight = settings.noise.sigma
    solver = Stages(replace(problem, psf=None), settings._replace(weight=weight), share)
    while solver.share_done != 1:
        solver.step()
    kept = np.sqrt(np.minimum(usual / share, 1))
    return problem.image + (1 - kept) * (solver.solution() - problem.image)


def _deblurring(problem: Problem, settings: Settings, share: Array) -> Stages:
    """A deconvolution takes one noise level. What is fixed in it may be the PSF's error, which
    no motion averages out."""
    share = np.maximum(share, min(settings.noise.fixed / settings.noise.sigma, 1) ** 2)
    usual = float(np.percentile(share, _USUAL_SHARE))
    problem = replace(problem, image=_evened(problem, settings, share, usual))
    noise, weight = (
        settings.noise.scaled(usual**0.5),
        settings.weight * usual ** (_WEIGHT_POWER / 2),
    )
    return Stages(problem, settings._replace(noise=noise, weight=weight))


def frame_solver(recorded: Problem, mean: Mean, settings: Settings) -> Solver:
    image = mean.image.astype(recorded.image.dtype)
    if recorded.psf is None:
        solver = Stages(replace(recorded, image=image), settings, mean.share)
    else:
        if recorded.image.min() >= 0:
            np.maximum(image, 0, out=image)
        solver = _deblurring(replace(recorded, image=image), settings, mean.share)
    solver.hold_to(recorded, settings.noise)
    return solver
