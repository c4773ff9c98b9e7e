"""The stages of Adaptive without a PSF.

A group of blocks keeps its mean, and with it all noise that is coarser than a block. So the image
is also restored at half its size, and so on, and each result takes its low frequencies from the
next coarser (Pierazzo, Morel and Facciolo 2017).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.models.adaptive import coarse, passes, pilot
from napari_tv.models.adaptive.bases import Density
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.adaptive.shrinkage import shrink

_BRIGHTNESS_WINDOW = (1, 1, 3, 3)
_DETAIL_WINDOW = (1, 1, 5, 5)
"""Chosen, in pixels of the half-size copy."""
_SHARES = (0.05, 0.5, 0.98)
"""Roughly the share of the time that has passed after each estimate."""


def _fused(image: Array, smaller: Array, base: Array, variance: Array, density: Density) -> Array:
    """The low frequencies of ``smaller``, whose double is ``base``, and the detail of ``image``.
    Where next to no detail is left, that is the noise's last trace, and goes too."""
    own = coarse.halved(image)
    blur = (0, 0, fitted.COARSE_BLUR, fitted.COARSE_BLUR)
    correction = ndimage.gaussian_filter(smaller - own, blur)
    detail = image + coarse.doubled(correction, image.shape) - base
    power = ndimage.uniform_filter(coarse.halved(np.square(detail)), _DETAIL_WINDOW).sum(axis=0)
    faint = len(image) ** 0.5 * (fitted.FAINT_DETAIL * density.level()) ** 2 * density.peak()
    snr = np.clip(power / (faint * coarse.halved(variance)), 0, 1e6)
    return base + detail * coarse.doubled(1 - 1 / (1 + snr * snr), variance.shape)


def _estimates(scaled: Scaled, data: Array, density: Density, halvings: int) -> Iterator[Array]:
    """Ever better ones, of the image or of a smaller copy."""
    layers, box = passes.layers(scaled.problem), coarse.factors(data.shape)
    weight = scaled.weight * density.level() / density._replace(binning=(1, 1)).level()
    rough = pilot.smoothed(scaled, data, weight)
    yield rough
    variance = scaled.variance(ndimage.uniform_filter(data, _BRIGHTNESS_WINDOW))
    smaller = base = None
    if halvings and max(box) > 1:
        binned = density._replace(binning=tuple(np.multiply(density.binning, box).tolist()))
        share = None if scaled.share is None else coarse.halved(scaled.share)
        *_, smaller = _estimates(
            replace(scaled, share=share), coarse.halved(data), binned, halvings - 1
        )
        base = coarse.doubled(smaller, data.shape)
    first = shrink(data, rough, variance, density, passes.first(density), layers, base)
    yield first
    second = shrink(data, first, variance, density, passes.second(density), layers, base)
    second += fitted.EXTRAPOLATION * (second - first) + fitted.PILOT_SHARE * (rough - second)
    if smaller is not None and base is not None:
        second = _fused(second, smaller, base, variance, density)
    yield second


def stages(scaled: Scaled) -> Iterator[Stage]:
    data = scaled.problem.image
    estimates = _estimates(scaled, data, Density.of(scaled.noise, data.shape), coarse.HALVINGS)
    for image, share in zip(estimates, _SHARES, strict=True):
        yield Stage(image, image, share)
    image = image + coarse.lost_mean((data - image) * scaled.seen)
    yield Stage(image, image)
