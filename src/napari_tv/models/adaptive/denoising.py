"""The stages of Adaptive without a PSF, for a noisy image f.

1. The pilot p is a ROF estimate (``pilot``).
2. u₁ is the collaborative filtering of f that p guides, and u₂ the one that u₁ guides
   (``shrinkage``, with the settings of ``passes``).
3. They are blended: u = u₂ + EXTRAPOLATION · (u₂ − u₁) + PILOT_FRACTION · (p − u₂).
4. Filtering within blocks leaves the noise that is coarser than a block. So steps 1 to 4 also run
   on a copy of f that is binned by 2, and u takes its low frequencies from that copy's result
   (Pierazzo, Morel and Facciolo 2017).
5. What is significant in f − u is put back (``significance.constraint``), and so is its local mean.

All images are ``(S, Z, Y, X)``, in units of the noise level.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_tv.core import filters, fitted, threads
from napari_tv.core.arrays import EPSILON, Array
from napari_tv.models.adaptive import coarse, passes, pilot
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.significance.constraint import significant_part
from napari_tv.models.significance.residual import BRIGHTNESS_WINDOW

_DETAIL_WINDOW = (5, 5)
"""Chosen, in pixels of the binned copy: the power of the detail is averaged over this box."""
_PROGRESS = (0.05, 0.4, 0.8)
"""Measured: about the fraction of the time that has passed after p, u₁ and u."""


def _with_low_frequencies(
    image: Array, binned_result: Array, enlarged_result: Array, variance: Array, density: Density
) -> Array:
    """The detail of ``image`` on the low frequencies of ``binned_result``.

    ``enlarged_result`` is the latter at the size of the image. Where the detail is much fainter
    than ``fitted.FAINT_DETAIL`` times the noise, it is only left-over noise, and is faded out.
    """
    correction = filters.gaussian(binned_result - coarse.halved(image), (fitted.COARSE_BLUR,) * 2)
    detail = coarse.doubled(correction - binned_result, image.shape) + image
    power = filters.box(coarse.halved(np.square(detail)), _DETAIL_WINDOW).sum(axis=0)
    faint_power = (fitted.FAINT_DETAIL * density.level) ** 2 * density.low_frequency_power
    ratio = np.clip(power / (len(image) ** 0.5 * faint_power * coarse.halved(variance)), 0, 1e6)
    detail *= coarse.doubled(1 - 1 / (1 + ratio * ratio), variance.shape)
    return np.add(detail, enlarged_result, out=detail)


def _blend(second: Array, first: Array, pilot_image: Array) -> None:
    """Step 3, in place in ``second``."""

    def blend(rows: slice) -> None:
        u2, u1, p = (image[..., rows, :] for image in (second, first, pilot_image))
        u2 += fitted.EXTRAPOLATION * (u2 - u1) + fitted.PILOT_FRACTION * (p - u2)

    threads.run(blend, threads.bands(second.shape))


def _raised_for_few_photons(
    scaled: Scaled, variance: Array, coarse_estimate: Array, density: Density
) -> Array:
    """Between sparse photons the data show no light, and so no noise. The coarse estimate does show
    it. A small multiple of a photon's square is added, so that one photon never counts as
    detail."""
    photon = (
        scaled.slope
        * density.level
        * (1 if scaled.relative_variance is None else scaled.relative_variance)
    )
    floor = np.float32(fitted.LONE_PHOTON * photon**2)
    return np.maximum(variance, scaled.variance(coarse_estimate)) + floor


def _estimates(scaled: Scaled, data: Array, density: Density, halvings: int) -> Iterator[Array]:
    """p, u₁ and u for ``data``: the image, or a binned copy whose noise has this ``density``."""
    layers, factors = passes.layers(scaled.problem), coarse.factors(data.shape)
    pilot_image = pilot.smoothed(scaled, data, scaled.weight)
    yield pilot_image
    variance = scaled.variance(filters.box(data, BRIGHTNESS_WINDOW))
    binned_result = enlarged = None
    if halvings and max(factors) > 1:
        binned_density = density.binned(factors)
        binned = replace(
            scaled,
            weight=scaled.weight * binned_density.level / density.level,
            relative_variance=None
            if scaled.relative_variance is None
            else coarse.halved(scaled.relative_variance),
        )
        *_, binned_result = _estimates(binned, coarse.halved(data), binned_density, halvings - 1)
        enlarged = coarse.doubled(binned_result, data.shape)
        if scaled.slope:
            variance = _raised_for_few_photons(scaled, variance, enlarged, density)
    first = shrink(data, pilot_image, variance, density, passes.first(density), layers, enlarged)
    yield first
    second = shrink(data, first, variance, density, passes.second(density), layers, enlarged)
    _blend(second, first, pilot_image)
    if binned_result is not None and enlarged is not None:
        second = _with_low_frequencies(second, binned_result, enlarged, variance, density)
    yield second


def _lost_mean(removed: Array, variance: Array) -> Array:
    """The local mean of what was removed, given back in proportion to the noise's ``variance``.

    With S the smoothing of ``coarse.lost_mean``, it is variance · S(removed / S(variance)), whose
    sum is that of ``removed``. So what a bright object lost does not light up the dark beside it.
    """
    removed /= np.maximum(coarse.lost_mean(variance), EPSILON)
    return coarse.lost_mean(removed) * variance


def stages(scaled: Scaled) -> Iterator[Stage]:
    data = scaled.problem.image
    density = Density.of(scaled.noise, data.shape)
    # A block in a volume averages several planes as well, and so needs fewer halvings.
    halvings = coarse.HALVINGS - passes.layers(scaled.problem) // 2
    estimates = _estimates(scaled, data, density, halvings)
    for image, progress in zip(estimates, _PROGRESS, strict=True):
        yield Stage(image, image, progress)
    residual = scaled.residual(image)
    image = image + significant_part(residual)
    image += _lost_mean((data - image) * scaled.seen, np.square(residual.deviation))
    yield Stage(image, image)
