"""Estimating the noise from the image alone.

Stripes are measured and taken out first. The fitted regressor then turns the statistics of
``features`` into quantiles of the noise's variance at each brightness and of its spectrum, and
``interpretation`` makes a ``Noise`` of those. Data that hold no 8×8 blocks, such as a line, get a
white noise from the differences between their pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_tv.core import blas, filters, threads
from napari_tv.core.arrays import Array
from napari_tv.noise import features, hot_pixels, interpretation, regressor, stripes
from napari_tv.noise.blocks import SIDE
from napari_tv.noise.empty_region import measured_in
from napari_tv.noise.features import Companion
from napari_tv.noise.model import Noise

_MOST_PLANES = 8
"""Chosen: the blocks are spread over this many planes at most."""
_FEWEST_PIXELS = 200
"""Chosen: the median of fewer differences is uncertain by over 10%."""
_MEDIAN_DEVIATION = 0.6745
"""Derived: the median magnitude of Gaussian noise of level 1."""
_MEDIAN_ERROR = 1.5
"""Derived: the relative standard error of that median, times the root of the count, for differences
that overlap."""
_LEAST_SHARED = 0.05
"""Chosen: a smaller fraction of the variance that planes or frames have in common is ignored."""
_SURE = 0.06
"""Chosen: twice the usual uncertainty where nothing hides the noise."""
_BRIGHTNESS_BLUR = (6.0, 6.0)
"""Chosen, in pixels: it leaves nothing of the scene that varies much within a block."""
TOO_FEW_PIXELS = "there are too few valid pixels to measure it"


class Others(NamedTuple):
    """For each image, the same part of the next frame or of another channel."""

    images: Sequence[Array]
    kind: Companion


def _from_differences(images: Sequence[Array]) -> Noise:
    """Slopes inflate the first differences and edges the second, so the lower level is taken."""
    levels, count = [], 0
    for order in (1, 2):
        steps = [np.diff(i, order, int(np.argmax(i.shape[1:])) + 1).ravel() for i in images]
        sizes = np.abs(np.concatenate(steps))
        if (count := int(np.isfinite(sizes).sum())) < _FEWEST_PIXELS:
            return Noise(0.0, doubt=TOO_FEW_PIXELS)
        levels.append(np.nanmedian(sizes) / _MEDIAN_DEVIATION / math.comb(2 * order, order) ** 0.5)
    if not min(levels):
        return Noise(0.0, doubt=interpretation.NONE_FOUND)
    return Noise(
        sigma=float(min(levels)),
        uncertainty=_MEDIAN_ERROR / count**0.5,
        doubt="the data are too narrow to tell it from fine structure",
    )


def _regressed(planes: Sequence[Array], companions: Others | None) -> Noise | None:
    """From planes ``(S, Y, X)``. None if they hold too few blocks."""
    if companions and any(
        np.array_equal(*pair, equal_nan=True) or not np.isfinite(pair[1]).any()
        for pair in zip(planes, companions.images, strict=True)
    ):
        companions = None  # A copy of a plane repeats its noise too, and so is no evidence.
    found = features.describe(planes, *companions or (None, Companion.NONE))
    if found is None:
        return None
    prediction = regressor.predict(found.rows)
    noise = interpretation.noise_of(found, prediction)
    shared = float(np.clip(prediction.shared.median[0, 0], 0, 0.99))
    if companions and prediction.shared.low[0, 0] > _LEAST_SHARED:
        if companions.kind == Companion.NEXT_FRAME:
            noise = replace(noise, fixed=noise.sigma * shared**0.5)
        if companions.kind == Companion.NEXT_PLANE:  # It is taken to fall as a Gaussian.
            along_z = np.trim_zeros(np.round(shared ** (np.arange(1, 5) ** 2), 3), "b")
            noise = replace(noise, correlation=(tuple(along_z), *noise.correlation[1:]))
    if len(planes[0]) > 1 and prediction.merge.mean() > 0.5:
        alone = [_regressed([p[k : k + 1] for p in planes], None) for k in range(len(planes[0]))]
        noise = replace(noise, samples=tuple(own or Noise(0.0) for own in alone))
    return noise


def _difference(plane: Array, companion: Array) -> Array:
    """A plane's noise on its coarse brightness, if the companion shows the same scene."""
    mean = np.nan_to_num((plane + companion) / 2)
    return filters.gaussian(mean, _BRIGHTNESS_BLUR) + (plane - companion) / np.float32(2**0.5)


def _compared(planes: Sequence[Array], companions: Others) -> Noise | None:
    """Where texture leaves the estimate unsure, it may cancel in the difference from the next plane
    or frame. The noise that both have in common cancels too, and is left in the result."""
    noise = _regressed(planes, companions)
    if not noise or noise.uncertainty <= _SURE or companions.kind == Companion.OTHER_CHANNEL:
        return noise
    differences = [_difference(*pair) for pair in zip(planes, companions.images, strict=True)]
    other = _regressed(differences, None)
    is_surer = other and 0 < other.uncertainty < noise.uncertainty / 2 and not noise.samples
    return other if is_surer and not noise.fixed and not noise.correlation[0] else noise


def _hot_fraction(planes: Sequence[Array], noise: Noise | None) -> float:
    return (
        hot_pixels.faulty_fraction([p[:, None] for p in planes], noise)
        if noise and noise.sigma
        else 0.0
    )


class _Planes:
    """A few planes from all over the images, normalised and without stripes."""

    def __init__(self, images: Sequence[Array]) -> None:
        depth, each = images[0].shape[1], max(_MOST_PLANES // len(images), 1)
        depths = np.unique(((np.arange(each) + 0.5) / each * depth).astype(int))
        self._places = [(k, int(z)) for k in range(len(images)) for z in depths]
        self._chosen = chosen = [images[k][:, z] for k, z in self._places]
        self.origin, self.unit = features.robust_scale(chosen)
        raw = [features.normalised(plane, self.origin, self.unit)[:, None] for plane in chosen]
        self.rows, self.columns = threads.run(stripes.level, [raw, [p.swapaxes(2, 3) for p in raw]])
        self.planes = [stripes.removed(plane, self.rows, self.columns)[:, 0] for plane in raw]

    def is_binary(self) -> bool:
        """Whether the valid pixels have one value or two, as those of a mask have."""
        values: Array = np.zeros(0)
        for part in (self._chosen[0][:, :: 1 + self._chosen[0].shape[1] // 4], *self._chosen):
            if len(values := np.union1d(values, part[np.isfinite(part)])) > 2:
                return False
        return len(values) > 0

    def nearest(self, value: float | None) -> float | None:
        """The pixel value that lies nearest, to undo the rounding of the normalised planes."""
        if value is None:
            return None
        values = np.concatenate([plane[:, ::3].ravel() for plane in self._chosen], dtype=np.float64)
        return float(values[np.nanargmin(np.abs(values - value))])

    def of(self, images: Sequence[Array], step: int = 0) -> list[Array]:
        """The same planes of other images, or those that lie a ``step`` away along z."""
        chosen = [images[k][:, abs(z - step)] for k, z in self._places]
        raw = [features.normalised(plane, self.origin, self.unit)[:, None] for plane in chosen]
        return [stripes.removed(plane, self.rows, self.columns)[:, 0] for plane in raw]


def _in_planes(
    images: Sequence[Array], others: Others | None, empty: Sequence[Array] | None
) -> Noise:
    """For images whose last two axes are the longest."""
    found = _Planes(images)
    if found.is_binary():
        return Noise(0.0, mean=found.origin, doubt="the image has no more than two values")
    planes, companions = found.planes, []
    if others:
        companions.append(Others(found.of(others.images), others.kind))
    if images[0].shape[1] > 1:
        companions.append(Others(found.of(images, step=1), Companion.NEXT_PLANE))
    first, *second = [_compared(planes, own) for own in companions] or [_regressed(planes, None)]
    if first and second and second[0]:  # Only the next plane shows the correlation along z.
        first = replace(first, correlation=(second[0].correlation[0], *first.correlation[1:]))

    hot = _hot_fraction(planes, first)
    if first and hot and not companions:
        # Hot pixels blur the statistics, unless a companion shows that they repeat.
        first = _regressed([hot_pixels.repaired(p[:, None], first)[:, 0] for p in planes], None)
        hot = _hot_fraction(planes, first)

    def normalised(some: Sequence[Array]) -> list[Array]:
        return [np.subtract(image, found.origin, dtype=np.float64) / found.unit for image in some]

    noise = first or _from_differences(normalised(images))
    if empty:
        regions = [stripes.removed(own, found.rows, found.columns) for own in normalised(empty)]
        noise = measured_in(regions, noise)
    if noise.sigma:
        noise = replace(noise, rows=found.rows, columns=found.columns, hot=hot)
    noise = noise.in_units(found.origin, found.unit)
    return replace(noise, low=found.nearest(noise.low), high=found.nearest(noise.high))


@blas.serial()
def estimate(
    images: Sequence[Array],
    spatial_axes: int,
    empty: Sequence[Array] | None = None,
    others: Others | None = None,
) -> Noise:
    """The one noise model that fits these images ``(S, Z, Y, X)``, in which NaN means missing.

    ``empty`` are parts that hold nothing but noise. They give its level and its spectrum.
    """
    shape = images[0].shape[1:]
    order = np.arange(3) if min(shape[1:]) >= SIDE else np.argsort(shape, kind="stable")

    def turned(some: Sequence[Array]) -> list[Array]:
        return [image.transpose(0, *order + 1) for image in some]

    others = others and others._replace(images=turned(others.images))
    noise = _in_planes(turned(images), others, turned(empty) if empty else None)
    lags = ((), (), (), *noise.correlation)[-3:]
    if order.tolist() != [0, 1, 2]:  # Only the correlations can be put back in the axes' order.
        lags = tuple(lags[k] for k in np.argsort(order))
        noise = replace(noise, power=(), rows=0, columns=0, samples=())
    return replace(noise, correlation=lags[-spatial_axes:])
