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
from napari_tv.core.arrays import MAD_PER_SIGMA, Array
from napari_tv.noise import features, hot_pixels, interpretation, regressor, stripes
from napari_tv.noise.blocks import SIDE
from napari_tv.noise.empty_region import measured_in
from napari_tv.noise.features import Companion
from napari_tv.noise.model import Noise

_MOST_PLANES = 8
"""Chosen: the blocks are spread over this many planes at most."""
_FEWEST_PIXELS = 200
"""Chosen: the median of fewer differences is uncertain by over 10%."""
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
    """A *companion* for each image: the same part of the next plane or frame, or of another
    channel. What repeats in it is no random noise."""

    images: Sequence[Array]
    kind: Companion


def _from_differences(images: Sequence[Array]) -> Noise:
    """White noise from the median difference between neighbours along the longest axis. Slopes
    inflate the first differences and edges the second, so the lower of the two levels is taken."""
    levels, count = [], 0
    for order in (1, 2):
        steps = [np.diff(i, order, int(np.argmax(i.shape[1:])) + 1).ravel() for i in images]
        sizes = np.abs(np.concatenate(steps))
        if (count := int(np.isfinite(sizes).sum())) < _FEWEST_PIXELS:
            return Noise(0.0, doubt=TOO_FEW_PIXELS)
        levels.append(np.nanmedian(sizes) / MAD_PER_SIGMA / math.comb(2 * order, order) ** 0.5)
    if not min(levels):
        return Noise(0.0, doubt=interpretation.NONE_FOUND)
    return Noise(
        sigma=float(min(levels)),
        uncertainty=_MEDIAN_ERROR / count**0.5,
        doubt="the data are too narrow to tell it from fine structure",
    )


def _regressed(planes: Sequence[Array], companions: Others | None) -> Noise | None:
    """The regressor's estimate for planes ``(S, Y, X)``, or None if they hold too few blocks."""
    if companions and any(
        np.array_equal(plane, other, equal_nan=True) or not np.isfinite(other).any()
        for plane, other in zip(planes, companions.images, strict=True)
    ):
        companions = None  # A copy of a plane repeats its noise too, and so is no evidence.
    described = features.describe(planes, *companions or (None, Companion.NONE))
    if described is None:
        return None
    prediction = regressor.predict(described.rows)
    noise = interpretation.noise_of(described, prediction)
    shared = float(np.clip(prediction.shared.median[0, 0], 0, 0.99))
    if companions and prediction.shared.low[0, 0] > _LEAST_SHARED:
        if companions.kind == Companion.NEXT_FRAME:
            noise = replace(noise, fixed=noise.sigma * shared**0.5)
        if companions.kind == Companion.NEXT_PLANE:
            # The correlation along z is taken to fall as a Gaussian of the distance.
            along_z = np.trim_zeros(np.round(shared ** (np.arange(1, 5) ** 2), 3), "b")
            noise = replace(noise, correlation=(tuple(along_z), *noise.correlation[1:]))
    if len(planes[0]) > 1 and prediction.merge.mean() > 0.5:
        by_sample = [_alone([p[k : k + 1] for p in planes]) for k in range(len(planes[0]))]
        noise = replace(noise, samples=tuple(sample or Noise(0.0) for sample in by_sample))
    return noise


def _with_hot_fraction(planes: Sequence[Array], noise: Noise | None) -> Noise | None:
    if not noise or not noise.sigma:
        return noise
    return replace(noise, hot=hot_pixels.faulty_fraction([p[:, None] for p in planes], noise))


def _alone(planes: Sequence[Array]) -> Noise | None:
    """The estimate for planes without companions. Hot pixels distort the statistics, so if there
    are any, it is made again with them repaired."""
    noise = _with_hot_fraction(planes, _regressed(planes, None))
    if not noise or not noise.hot:
        return noise
    repaired = [hot_pixels.repaired(plane[:, None], noise)[:, 0] for plane in planes]
    return _with_hot_fraction(planes, _regressed(repaired, None))


def _difference(plane: Array, companion: Array) -> Array:
    """If both show the same scene, this is noise like the plane's on its blurred brightness."""
    mean = np.nan_to_num((plane + companion) / 2)
    return filters.gaussian(mean, _BRIGHTNESS_BLUR) + (plane - companion) / np.float32(2**0.5)


def _compared(planes: Sequence[Array], companions: Others) -> Noise | None:
    """The estimate for planes with companions.

    Where texture leaves it unsure, that texture may cancel in the difference from the next plane or
    frame. The estimate from the difference is taken if it is at least twice as sure. Noise that
    both planes have in common would cancel too, so this is not done where such noise was found.
    """
    noise = _regressed(planes, companions)
    if not noise or noise.uncertainty <= _SURE or companions.kind == Companion.OTHER_CHANNEL:
        return noise
    if noise.samples or noise.fixed or noise.correlation[0]:
        return noise
    differences = [_difference(*pair) for pair in zip(planes, companions.images, strict=True)]
    second = _regressed(differences, None)
    return second if second and 0 < second.uncertainty < noise.uncertainty / 2 else noise


class _Planes:
    """A few ``planes`` from all over the images, as (value − ``origin``) / ``unit``, and without
    the stripes whose levels are ``rows`` and ``columns``."""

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
    """The estimate for images whose last two axes are the longest."""
    sample = _Planes(images)
    if sample.is_binary():
        return Noise(0.0, mean=sample.origin, doubt="the image has no more than two values")
    companions = [Others(sample.of(others.images), others.kind)] if others else []
    if images[0].shape[1] > 1:
        companions.append(Others(sample.of(images, step=1), Companion.NEXT_PLANE))
    if companions:
        noise, *in_volume = [_compared(sample.planes, companion) for companion in companions]
        # Only the next plane shows the correlation along z.
        if noise and in_volume and in_volume[0]:
            along_z = in_volume[0].correlation[0]
            noise = replace(noise, correlation=(along_z, *noise.correlation[1:]))
        noise = _with_hot_fraction(sample.planes, noise)
    else:
        noise = _alone(sample.planes)

    def normalised(image: Array) -> Array:
        return np.subtract(image, sample.origin, dtype=np.float64) / sample.unit

    noise = noise or _from_differences(list(map(normalised, images)))
    if empty:
        regions = [stripes.removed(normalised(part), sample.rows, sample.columns) for part in empty]
        noise = measured_in(regions, noise)
    if noise.sigma:
        noise = replace(noise, rows=sample.rows, columns=sample.columns)
    noise = noise.in_units(sample.origin, sample.unit)
    return replace(noise, low=sample.nearest(noise.low), high=sample.nearest(noise.high))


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
