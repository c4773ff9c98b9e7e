"""The stages of Adaptive under a wide PSF, such as a widefield microscope's.

Such a PSF passes nothing in a cone of frequencies round the z axis. Only the knowledge that light
is not negative can fill that cone. So the first estimate u, the pilot, comes from Richardson–Lucy
steps with a roughness penalty: see ``DetailLucy``. One round as in ``deblurring`` follows:

    z = u + Cᵀ(CCᵀ + damping)⁻¹ fine(f − Ku)
    result = collaborative filtering of z, guided by u, and mixed with u

f is the image, K the blur and C the PSF's core. ``fine`` takes off local means, which mostly show
the error of the computed haze. All intensities are in units of the noise: see ``Scaled``.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tv.core import fitted, haze
from napari_tv.core.arrays import dot
from napari_tv.models.adaptive import passes
from napari_tv.models.adaptive.deblurring import inverted_density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.methods.lucy import Counts, DetailLucy

# Chosen.
_PILOT_STAGES = (2, 4, 8, 10, 12, 12)  # The iterations between two pictures.
_PILOT_TIME = 0.9  # The pilot's share of the time, for the progress bar.
_LEAST_LIGHT = 0.1  # The mean light is taken to be at least this,
_LEAST_PEDESTAL = 3.0  # and the pedestal at least this.

_FITTED_WIDTH = 2.0
"""The focus's width in pixels, in the stacks that the pilot's weight was fitted on."""


class _Levels(NamedTuple):
    """How intensities become the counts that Richardson–Lucy needs.

    The even ``background`` is taken off, and a ``pedestal`` is added. Counts have a variance in
    proportion to them, so the pedestal stands for the noise of the dark. The unit of the counts is
    the mean ``light`` above the background.
    """

    background: float
    pedestal: float
    light: float


def _levels(scaled: Scaled) -> _Levels:
    image = scaled.problem.image
    background = haze.even_light(image, scaled.zero, partial(scaled.shared_intensity, "background"))
    mean = scaled.shared_intensity("mean", float(image.mean(dtype=np.float64)))
    light = max(mean - background, _LEAST_LIGHT)
    # The variance 1 + slope · intensity is 0 at this distance below the background.
    dark_counts = 1 / max(scaled.slope, 1e-9) + background
    pedestal = max(min(dark_counts, light), _LEAST_PEDESTAL)
    return _Levels(background=background, pedestal=pedestal, light=light)


def _pilot_solver(scaled: Scaled, levels: _Levels) -> DetailLucy:
    problem, (background, pedestal, light) = scaled.problem, levels
    assert problem.psf is not None
    counts = Counts(
        image=(problem.image + (pedestal - background)) / light, background=pedestal / light
    )
    weight = fitted.HAZY_WEIGHT * scaled.weight / (light + pedestal)
    # The roughness of a given scene falls with the square of the pixel size.
    oversampling = max(haze.lateral_width(problem.psf) / _FITTED_WIDTH, 1.0)
    return DetailLucy(problem, counts, weight * oversampling**2, relative_edge=fitted.HAZY_EDGE)


def stages(scaled: Scaled) -> Iterator[Stage]:
    problem, levels = scaled.problem, _levels(scaled)
    lucy = _pilot_solver(scaled, levels)
    for count in _PILOT_STAGES:
        for _ in range(count):
            lucy.step()
        pilot = lucy.scene[lucy.blur.frame] * levels.light + levels.background
        prediction = lucy.predict(lucy.scene) * levels.light + (levels.background - levels.pedestal)
        yield Stage(pilot, prediction, _PILOT_TIME * lucy.count / sum(_PILOT_STAGES))
    # The core's inverse cannot undo the local means of the residual. They would ring along z.
    blur, residual = lucy.blur, lucy.fine((problem.image - prediction) * scaled.seen)
    del lucy  # The filter needs its memory.
    damping = fitted.HAZY_DAMPING * dot(blur.core, blur.core)
    noisy = pilot + blur.damped_inverse(residual, damping)
    density = inverted_density(scaled, blur.core, damping, is_volume=pilot.shape[1] > 1)
    variance, step = scaled.variance(prediction), passes.second(density)
    image = shrink(noisy, pilot, variance, density, step, passes.layers(problem))
    np.maximum(image, levels.background, out=image)
    image += fitted.HAZY_PILOT_KEPT * (pilot - image)
    # The local means count as predicted, so that the residual constraint does not add them back.
    change = np.pad(image - pilot, [(0, 0), *blur.margins])
    yield Stage(image, problem.image - residual + blur.apply(change))
