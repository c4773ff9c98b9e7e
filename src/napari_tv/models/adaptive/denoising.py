"""The stages of Adaptive without a PSF.

A group of blocks keeps its mean, and with it all noise that is coarser than a block. So the image
is also restored at half its size, and so on, and each result takes its low frequencies from the
next coarser (Pierazzo, Morel and Facciolo 2017).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_tv.core import filters, fitted, threads
from napari_tv.core.arrays import Array
from napari_tv.models.adaptive import coarse, passes, pilot
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink
from napari_tv.models.significance.constraint import significant_part

_BRIGHTNESS_WINDOW = (3, 3)
_DETAIL_WINDOW = (5, 5)
"""Chosen, in pixels of the half-size copy."""
_SHARES = (0.05, 0.45, 0.85)
"""Roughly the share of the time that has passed after each estimate."""


def _fused(image: Array, smaller: Array, base: Array, variance: Array, density: Density) -> Array:
    """The low frequencies of ``smaller``, whose double is ``base``, and the detail of ``image``.
    Where next to no detail is left, that is the noise's last trace, and goes too."""
    own = coarse.halved(image)
    correction = filters.gaussian(smaller - own, (fitted.COARSE_BLUR,) * 2)
    detail = coarse.doubled(correction - smaller, image.shape) + image
    power = filters.box(coarse.halved(np.square(detail)), _DETAIL_WINDOW).sum(axis=0)
    faint = (
        len(image) ** 0.5 * (fitted.FAINT_DETAIL * density.level) ** 2 * density.low_frequency_power
    )
    snr = np.clip(power / (faint * coarse.halved(variance)), 0, 1e6)
    detail *= coarse.doubled(1 - 1 / (1 + snr * snr), variance.shape)
    return np.add(detail, base, out=detail)


def _blend(second: Array, first: Array, rough: Array) -> None:
    """Take the second estimate a little away from the first, and toward the pilot."""

    def blend(rows: slice) -> None:
        own, before, smooth = (image[..., rows, :] for image in (second, first, rough))
        own += fitted.EXTRAPOLATION * (own - before) + fitted.PILOT_FRACTION * (smooth - own)

    threads.run(blend, threads.bands(second.shape))


def _for_few_photons(scaled: Scaled, variance: Array, base: Array, density: Density) -> Array:
    """Between sparse photons the data show no light, and so no noise, though the coarser estimate
    ``base`` does. And however dark it is, one photon alone must not pass for detail."""
    photon = scaled.slope * density.level * (1 if scaled.share is None else scaled.share)
    return np.maximum(variance, scaled.variance(base)) + np.float32(fitted.LONE_PHOTON * photon**2)


def _estimates(scaled: Scaled, data: Array, density: Density, halvings: int) -> Iterator[Array]:
    """Ever better ones, of the image or of a smaller copy."""
    layers, box = passes.layers(scaled.problem), coarse.factors(data.shape)
    rough = pilot.smoothed(scaled, data, scaled.weight)
    yield rough
    variance = scaled.variance(filters.box(data, _BRIGHTNESS_WINDOW))
    smaller = base = None
    if halvings and max(box) > 1:
        binned = density.binned(box)
        share = None if scaled.share is None else coarse.halved(scaled.share)
        half = replace(scaled, weight=scaled.weight * binned.level / density.level, share=share)
        *_, smaller = _estimates(half, coarse.halved(data), binned, halvings - 1)
        base = coarse.doubled(smaller, data.shape)
        if scaled.slope:
            variance = _for_few_photons(scaled, variance, base, density)
    first = shrink(data, rough, variance, density, passes.first(density), layers, base)
    yield first
    second = shrink(data, first, variance, density, passes.second(density), layers, base)
    _blend(second, first, rough)
    if smaller is not None and base is not None:
        second = _fused(second, smaller, base, variance, density)
    yield second


def stages(scaled: Scaled) -> Iterator[Stage]:
    data = scaled.problem.image
    estimates = _estimates(scaled, data, Density.of(scaled.noise, data.shape), coarse.HALVINGS)
    for image, share in zip(estimates, _SHARES, strict=True):
        yield Stage(image, image, share)
    image = image + significant_part(scaled.residual(image))
    removed = data - image
    removed *= scaled.seen
    image = np.add(image, coarse.lost_mean(removed), out=removed)
    yield Stage(image, image)
