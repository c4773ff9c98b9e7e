"""Numbers that help to judge a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_tv import metrics
from napari_tv.core import threads
from napari_tv.core.arrays import Array, figure
from napari_tv.core.blur import is_wide
from napari_tv.models import HalfQuadratic
from napari_tv.noise.model import Noise
from napari_tv.pipeline import sampling
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.degrade import reblur
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.setup import Setup

# Chosen: the level of what was removed, over that of the noise, is unremarkable between these.
_TOO_LITTLE = 0.6
_TOO_MUCH = 1.1
_LIGHT_FROM_INSIDE = 0.98
"""Chosen: a pixel is judged if this share of its light came from inside the frame."""


@dataclass(frozen=True)
class Removed:
    """The root-mean-square of f − Ku, and of the noise that is expected in those pixels."""

    level: float
    noise: float

    @property
    def mismatch(self) -> float:
        """Above 0 if too much or too little was removed."""
        if not (self.level > 0 and self.noise > 0):
            return -math.inf
        return max(self.level / self.noise - _TOO_MUCH, _TOO_LITTLE - self.level / self.noise)

    def __str__(self) -> str:
        if math.isnan(self.level):
            return "The PSF reaches too far beyond the frame to tell what was removed."
        text = f"Removed {figure(self.level)}; the noise is {figure(self.noise)}."
        if self.level > _TOO_MUCH * self.noise:
            return f"{text} Structure is being lost: smooth less."
        return f"{text} Much noise remains." if self.level < _TOO_LITTLE * self.noise else text


def removed(image: Array, result: Result, noise: Noise, channel: int) -> Removed:
    setup = Setup(image, result.recipe).for_channel(channel)
    if is_wide(setup.psf_shape):
        return Removed(math.nan, math.nan)
    seen, restored = (sampling.crops(a, setup.layout, channel) for a in (image, result.image))
    predicted = np.array([reblur(crop, setup) for crop in restored])
    residual = np.array(seen) - predicted
    finite = np.isfinite(residual)
    if not finite.any():
        return Removed(0.0, 0.0)
    # What light came from outside the frame is not in the result, so such pixels cannot be judged.
    blur = setup.describe(restored[0], 0.0).blur()
    inside = np.zeros(blur.grid, np.float32)
    inside[blur.frame] = 1
    finite &= blur.apply(inside) > _LIGHT_FROM_INSIDE
    if not finite.any():
        return Removed(math.nan, math.nan)
    level = math.sqrt(np.mean(np.square(residual[finite], dtype=np.float64)))
    return Removed(level, math.sqrt(noise.variance(predicted[finite]).mean()))


def _each(image: Array, result: Result, change: Callable[[Array, Setup, int], Array]) -> Array:
    """``change`` of each restored image ``(S, Z, Y, X)``, given also its channel."""
    setup, out = Setup(image, result.recipe), result.image.copy()
    images = setup.layout.images(out)
    for index in np.ndindex(images.shape[:-4]):
        threads.check_cancelled()
        channel = setup.layout.channel(index)
        images[index] = change(images[index], setup.for_channel(channel), channel)
    return out


def residual(image: Array, result: Result) -> Array:
    """f − Ku. Alpha passes through."""
    out = _each(image, result, lambda restored, setup, _: reblur(restored, setup))
    layout = Layout.of(image.shape, result.recipe.axes)
    np.subtract(layout.images(image), layout.images(out), out=layout.images(out))
    return out


def edges(result: Result) -> Array:
    """A HalfQuadratic result's edge indicator, the same in each colour sample."""
    model = result.model
    assert isinstance(model, HalfQuadratic)
    return _each(
        result.image, result, lambda u, setup, k: model.for_channel(k).edges(setup.problem(u))
    )


def scores(reference: Array, image: Array) -> str:
    """PSNR, SNR and SSIM. The peak is 255 for an 8-bit reference, and otherwise its range."""
    peak = 255 if reference.dtype == np.uint8 else None
    text = f"PSNR {metrics.psnr(reference, image, peak):.2f} dB"
    text += f", SNR {metrics.snr(reference, image):.2f} dB"
    if max(image.shape) >= metrics.SSIM_WINDOW:
        text += f", SSIM {metrics.ssim(reference, image, peak):.3f}"
    return text
