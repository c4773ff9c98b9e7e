"""Filling in a model's automatic parameters, once for a whole series and channel by channel."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.core.haze import is_hazy
from napari_tv.models.base import Model
from napari_tv.models.statistics import ImageStatistics
from napari_tv.noise.estimate import Others, estimate
from napari_tv.noise.features import Companion
from napari_tv.noise.model import Noise
from napari_tv.pipeline import sampling
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.risk import least_risk
from napari_tv.pipeline.setup import Setup

# Chosen: enough pixels for a stable risk estimate, and few enough to solve in a moment.
_PATCHES = 96
_PATCH = 40 * 40
_VOLUME_PATCH = 4 * _PATCH
_PATCH_DEPTH = 8
_MOST_COVERAGE = 1.5  # The patches of a small image cover it at most this many times.
_LEAST_FOR_RISK = 256

_DETAIL_STEP = 4
"""Chosen: the gradient is taken over this many pixels, so that noise hardly counts in it."""
_LEAST_DEBLURRING_NOISE = 1e-4
"""Chosen, as a share of the range: deblurring needs regularisation, however clean the image is."""


_MERGED_CHANNELS = (
    "The colours look like separate channels, so the weight suits the quietest of them. To give "
    "each its own, name that axis C."
)


class _Channel(NamedTuple):
    patches: Array
    noise: Noise


def sampled(
    array: Any, layout: Layout, channel: int | None, region: Any
) -> tuple[list[Array], Noise]:
    """Crops of one channel, or of all, and their noise. ``region`` holds nothing but noise.

    What repeats in the next frame is no random noise. A single plane has only the other channels
    for such evidence, and they are read only if the plane alone leaves a doubt.
    """
    axes, empty = len(layout.spatial), sampling.empty_crops(array, layout, channel, region)
    if layout.length("T") > 1:
        images, following = sampling.paired_crops(array, layout, channel, "T")
        return images, estimate(images, axes, empty, Others(following, Companion.NEXT_FRAME))
    images = sampling.crops(array, layout, channel)
    noise = estimate(images, axes, empty)
    if noise.doubt and layout.length("C") > 1 and images[0].shape[1] == 1:
        some, others = sampling.paired_crops(array, layout, channel, "C")
        compared = estimate(some, axes, empty, Others(others, Companion.OTHER_CHANNEL))
        noise = noise if compared.doubt else compared
    return images, noise


class DataSample:
    """A sample of a data set, which may be lazy, and its noise: read once, when first needed.

    ``empty`` is a region to measure the noise in: see ``sampling.empty_crops``.
    """

    def __init__(self, array: Any, layout: Layout, empty: Any = None) -> None:
        self.array, self.layout, self.empty = array, layout, empty
        self._channels: dict[int, _Channel] = {}

    def _channel(self, channel: int) -> _Channel:
        if channel not in self._channels:
            images, noise = sampled(self.array, self.layout, channel, self.empty)
            self._channels[channel] = _Channel(_patches(images), noise)
        return self._channels[channel]

    def noise(self, channel: int, model: Model | None = None) -> Noise:
        """The estimate for this channel. It is the same for every ``model``."""
        return self._channel(channel).noise

    def noise_with_psf_error(self, channel: int) -> Noise:
        """The estimate, with what an inexact PSF adds to a deblurring's residual."""
        patches, noise = self._channel(channel)
        return _with_psf_error(noise, patches, is_fixed=False) if patches.size else noise

    def remarks(self, model: Model, look: bool = False) -> tuple[str, ...]:
        """What a user should know of the noise under this model, before it is resolved.

        A model that needs no estimate gets none, unless we are to ``look`` for hot pixels.
        """
        found: list[str] = []
        channels = self.layout.length("C")
        for channel in range(channels):
            own = model.for_channel(channel)
            given = getattr(own, "noise", None)
            is_estimated = given is None and bool(own.unset())
            noise = self.noise(channel) if look or is_estimated else given
            if noise is None:
                continue
            if not is_estimated:
                noise = replace(noise, doubt=given.doubt if given else "")
            lines = noise.remarks(getattr(own, "hot_pixels", False))
            if is_estimated and noise.samples and not own.restores_samples_apart():
                lines.append(_MERGED_CHANNELS)
            found += [f"Channel {channel}: {line}" for line in lines] if channels > 1 else lines
        return tuple(found)

    def contrast(self) -> float:
        """The smallest range of values of any channel that has one."""
        samples = [self._channel(channel).patches for channel in range(self.layout.length("C"))]
        return min(filter(None, (float(np.ptp(s)) for s in samples if s.size)), default=math.inf)

    def _for_light(self, setup: Setup) -> Model:
        """Optics image fluorescence, which is not negative if the data are not."""
        model, channels = setup.recipe.model, range(self.layout.length("C"))
        if "nonnegative" not in model.values() or not setup.optics:
            return model
        if all(self._channel(channel).patches.min(initial=0) >= 0 for channel in channels):
            with suppress(ValueError):  # The papers' own solvers know no such constraint.
                return replace(model, nonnegative=True)  # type: ignore[call-arg]
        return model

    def resolve(self, setup: Setup) -> Model:
        """The recipe's model with nothing left to choose."""
        model = self._for_light(setup)
        names = model.unset()
        if not names:
            return model
        chosen = [
            self._choose(channel, model.for_channel(channel), setup.for_channel(channel))
            for channel in range(self.layout.length("C"))
        ]
        values = {name: tuple(getattr(own, name) for own in chosen) for name in names}
        return replace(model, **{k: v if len(v) > 1 else v[0] for k, v in values.items()})

    def _choose(self, channel: int, model: Model, setup: Setup) -> Model:
        patches = self._channel(channel).patches
        given = getattr(model, "noise", None)
        noise = given or self.noise(channel)
        if not given and setup.psf is not None and patches.size:
            noise = _with_psf_error(noise, patches, is_fixed=bool(setup.frame_reach))
        names, chosen = model.unset(), {"noise": noise}
        if noise.samples and not model.restores_samples_apart():
            noise = min(noise.samples, key=lambda own: own.sigma or math.inf)
        guesses = chosen | model.guess(_statistics(patches, noise, setup))
        model = replace(model, **{name: guesses[name] for name in names})
        name = model.refined()
        is_refined = name in names and getattr(model, name) and patches.size >= _LEAST_FOR_RISK
        if name and is_refined and setup.psf is None:
            return least_risk(patches, model, name, noise, setup)
        return model


def _with_psf_error(noise: Noise, patches: Array, is_fixed: bool) -> Noise:
    """No PSF is exact. What it gets wrong grows with the image's detail, and counts as noise.
    In a movie it ``is_fixed``: no mean of frames lessens it."""
    error = max(
        fitted.PSF_ERROR * _detail(patches), _LEAST_DEBLURRING_NOISE * float(np.ptp(patches))
    )
    if error > noise.sigma:
        noise = replace(noise, correlation=(), power=(), curve=())
    fixed = math.hypot(noise.fixed, error) if is_fixed else noise.fixed
    return replace(noise, sigma=math.hypot(noise.sigma, error), fixed=fixed)


def _patches(images: Sequence[Array]) -> Array:
    """Small pieces ``(count, S, Z, Y, X)`` from all over the images, without missing pixels."""
    shape = images[0].shape[1:]
    sides = sampling.box(shape, _VOLUME_PATCH if min(shape) > 1 else _PATCH, _PATCH_DEPTH)
    count = math.ceil(
        min(_PATCHES / len(images), _MOST_COVERAGE * math.prod(shape) / math.prod(sides) - 1)
    )
    corners = sampling.spread(count, np.subtract(shape, sides) + 1)
    pieces = [sliding_window_view(image, sides, (1, 2, 3))[:, *corners.T] for image in images]
    patches = np.concatenate(pieces, axis=1).swapaxes(0, 1).astype(np.float64)
    finite = np.isfinite(patches)
    complete = finite.all(axis=(1, 2, 3, 4))
    if complete.sum() * 4 > len(patches) or not finite.any():
        return patches[complete]
    nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
    return patches[tuple(nearest)][finite.mean(axis=(1, 2, 3, 4)) >= finite.mean()]


def _detail(patches: Array) -> float:
    """The mean gradient of the lightly smoothed patches."""
    smooth, gradients = ndimage.uniform_filter(patches, (1, 1, 1, 3, 3)), []
    for axis in (3, 4):
        if patches.shape[axis] > _DETAIL_STEP:
            lines = np.moveaxis(smooth, axis, 0)
            steps = lines[_DETAIL_STEP:] - lines[:-_DETAIL_STEP]
            gradients.append(np.abs(steps).mean() / _DETAIL_STEP)
    return float(np.mean(gradients or 0))


def _contrast(patches: Array) -> float:
    """A lone hot pixel does not count, since each pixel is lowered to its neighbour along x."""
    lowered = ndimage.minimum_filter1d(patches, 2, axis=-1, mode="mirror")
    return max(float(lowered.max() - patches.mean()), 0.0)


def _statistics(patches: Array, noise: Noise, setup: Setup) -> ImageStatistics:
    layout = setup.layout
    sides = (1, 1, 1, *(layout.shape[axis] for axis in layout.spatial))[-3:]
    return ImageStatistics(
        noise=noise,
        detail=_detail(patches) if patches.size else 0.0,
        brightness=float(patches.mean()) if patches.size else 0.0,
        peak=float(np.abs(patches).max(initial=0)),
        psf_norm=None if setup.psf is None else float(np.linalg.norm(setup.psf)),
        scales=tuple(scale for scale, side in zip(setup.scales, sides, strict=True) if side > 1),
        samples=layout.colours,
        size=layout.pixels,
        lowest=float(patches.min(initial=0)),
        is_hazy=is_hazy(setup.psf, setup.recipe.boundary == "periodic"),
        contrast=_contrast(patches) if patches.size else 0.0,
    )
