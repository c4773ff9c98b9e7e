"""Restoring a mean of frames, whose noise differs from pixel to pixel.

The mean m has r times the variance of a recorded frame, where r is a map. Denoising takes that map
as it is. Deblurring needs one noise level for the whole image, so it takes a typical value r₀, and
the pixels that are noisier than that are first blended with a denoised mean D(m):

    m ← m + (1 − √min(r₀ / r, 1)) · (D(m) − m).

That leaves them with about r₀ times a frame's variance too.
"""

from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.adaptive.solver import Settings, Stages
from napari_tv.models.adaptive.temporal.movie import Mean

_TYPICAL_PERCENTILE = 75
"""Chosen: r₀ is this percentile of r."""
_NOTABLE_VARIANCE_RATIO = 1.5
"""Chosen: if r stays below this multiple of r₀, the blend is not worth a run of the denoiser."""
_WEIGHT_EXPONENT = 1.5
"""Derived: ``ImageStatistics.weight`` for a blurred plane grows as about this power of the noise
level."""


def _with_even_noise(
    problem: Problem, settings: Settings, relative_variance: Array, typical: float
) -> Array:
    """Return the blend, in which no pixel's relative variance is far above ``typical``."""
    if relative_variance.max() < _NOTABLE_VARIANCE_RATIO * typical:
        return problem.image
    denoising = settings._replace(weight=settings.noise.sigma)
    denoiser = Stages(replace(problem, psf=None), denoising, relative_variance)
    while denoiser.share_done != 1:
        denoiser.step()
    noise_kept = np.sqrt(np.minimum(typical / relative_variance, 1))
    return problem.image + (1 - noise_kept) * (denoiser.solution() - problem.image)


def _deblurring_solver(problem: Problem, settings: Settings, relative_variance: Array) -> Stages:
    # The fixed part of the noise may stand for an error of the PSF. That error moves with the
    # scene, so averaging does not reduce it even where the scene has moved.
    fixed_fraction = min(settings.noise.fixed / settings.noise.sigma, 1) ** 2
    relative_variance = np.maximum(relative_variance, fixed_fraction)
    typical = float(np.percentile(relative_variance, _TYPICAL_PERCENTILE))
    image = _with_even_noise(problem, settings, relative_variance, typical)
    settings = settings._replace(
        noise=settings.noise.scaled(typical**0.5),
        weight=settings.weight * typical ** (_WEIGHT_EXPONENT / 2),
    )
    return Stages(replace(problem, image=image), settings)


def frame_solver(recorded: Problem, mean: Mean, settings: Settings) -> Solver:
    """Return the solver that restores one frame from its ``mean`` with its neighbours.

    The result is also constrained by the ``recorded`` frame, so that what only this frame shows is
    not averaged away.
    """
    image = mean.image.astype(recorded.image.dtype)
    if recorded.psf is None:
        solver = Stages(replace(recorded, image=image), settings, mean.relative_variance)
    else:
        # Deblurring keeps a result non-negative only if its data are, and interpolation can
        # undershoot.
        if recorded.image.min() >= 0:
            np.maximum(image, 0, out=image)
        problem = replace(recorded, image=image)
        solver = _deblurring_solver(problem, settings, mean.relative_variance)
    solver.hold_to(recorded, settings.noise)
    return solver
