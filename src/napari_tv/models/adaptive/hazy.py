"""The stages of Adaptive with a wide PSF, such as a widefield microscope's.

Such a PSF passes nothing in a cone of frequencies, which only the knowledge that light is not
negative can fill. So the pilot is Richardson and Lucy's. One round of shrinkage follows.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from napari_tv.core import fitted, haze
from napari_tv.core.arrays import Array, dot
from napari_tv.models.adaptive import passes
from napari_tv.models.adaptive.deblurring import inverted_density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.methods.lucy import Counts, DetailLucy

# Chosen.
_PILOT_STAGES = (2, 4, 8, 10, 12, 12)  # Iterations between two pictures.
_PILOT_TIME = 0.9
_LEAST_LIGHT = 0.1  # In units of the noise, as is the next.
_LEAST_PEDESTAL = 3.0

_FITTED_WIDTH = 2.0
"""Of the focus, in pixels, in the stacks that the weight was fitted on."""


def _fineness(psf: Array) -> float:
    """How many times finer the pixels are than those that the weight was fitted on."""
    return max(haze.lateral_width(psf) / _FITTED_WIDTH, 1.0)


def stages(scaled: Scaled) -> Iterator[Stage]:
    problem = scaled.problem
    shared = partial(scaled.shared_intensity, "background")
    background = haze.even_light(problem.image, scaled.zero, shared)
    assert problem.psf is not None
    mean = scaled.shared_intensity("mean", float(problem.image.mean(dtype=np.float64)))
    light = max(mean - background, _LEAST_LIGHT)
    # Counts have a variance in proportion to them. The pedestal gives the dark its own.
    dark = 1 / max(scaled.slope, 1e-9) + background
    pedestal = max(min(dark, light), _LEAST_PEDESTAL)
    counts = Counts((problem.image + (pedestal - background)) / light, pedestal / light)
    weight = fitted.HAZY_WEIGHT * scaled.weight / (light + pedestal)
    weight *= _fineness(problem.psf) ** 2  # Roughness goes with the square of a pixel's size.
    lucy = DetailLucy(problem, counts, weight, fitted.HAZY_EDGE)
    for count in _PILOT_STAGES:
        for _ in range(count):
            lucy.step()
        pilot = lucy.scene[lucy.blur.frame] * light + background
        prediction = lucy.predict(lucy.scene) * light + (background - pedestal)
        yield Stage(pilot, prediction, _PILOT_TIME * lucy.count / sum(_PILOT_STAGES))
    # The core cannot undo the coarse part, which is mostly the haze's error. It would ring along Z.
    blur, unexplained = lucy.blur, lucy.fine((problem.image - prediction) * scaled.seen)
    del lucy, counts
    damping = fitted.HAZY_DAMPING * dot(blur.core, blur.core)
    noisy = pilot + blur.damped_inverse(unexplained, damping)
    density = inverted_density(scaled, blur.core, damping, is_volume=pilot.shape[1] > 1)
    variance, step = scaled.variance(prediction), passes.second(density)
    image = shrink(noisy, pilot, variance, density, step, passes.layers(problem))
    np.maximum(image, background, out=image)
    image += fitted.HAZY_PILOT_KEPT * (pilot - image)
    # For the same reason the coarse part counts as predicted, so that nothing later adds it back.
    change = np.pad(image - pilot, [(0, 0), *blur.margins])
    yield Stage(image, problem.image - unexplained + blur.apply(change))
