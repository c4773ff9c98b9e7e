"""Estimating the noise from the image alone.

Sensor faults are taken out first. The flattest blocks at each brightness then give the growth of
the variance, and those of ever coarser copies the spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_tv.core import blas, threads
from napari_tv.core.arrays import Array, Shape
from napari_tv.noise import blocks, growth, hot_pixels, separation, spectrum, stripes, texture
from napari_tv.noise.blocks import Blocks
from napari_tv.noise.growth import Growth
from napari_tv.noise.model import Noise, nested

_MEDIAN_DEVIATION = 0.6745
"""Derived: of Gaussian noise of level 1."""
_LEVELS = 4
"""Derived: binned by 8, a block's rings reach the spectrum's lowest knot."""

# Chosen.
_FEWEST: dict[Shape, int] = {blocks.SQUARE: 16, blocks.LINE: 64}  # Independent blocks.
_FEWEST_COARSE = 48
_FEWEST_TRUSTED = 16  # Independent blocks.
_LEAST_ACROSS = 0.1  # A weaker correlation between planes is taken for the image's own.
_MOST_ACROSS = 0.99
_DOUBTFUL_UNEVENNESS = 2.0
_DOUBTFUL_TEXTURE = 8
_DOUBTFUL_CLIPPING = 0.5
_COLOUR_DARKS = 2.5  # Colour is mostly a camera's, so its darkness must be this much quieter.
_MOST_VARYING = 0.75  # The share of the blocks that may be more than a slope, in a drawing.
_IMPULSIVE = 0.5  # High frequencies over low ones, above which isolated marks are photons.
_TOO_QUIET = (1.25, 1.5)
_DIGITS = 3
_SLOPE = 0.2  # Lower frequencies hold a block's slope.
_ROUNDING_ERROR = 1e-15
"""Derived: the variance of float32's rounding on [0, 1]."""


class _Spectrum(NamedTuple):
    """``tables`` and ``block``, its mean over the bands in a block's basis, are in the units of the
    growth. ``flat`` are the flattest blocks, and ``textured`` is the share of the coarse power
    that was taken for an even texture."""

    tables: Array
    block: Array
    character: separation.Character
    flat: Array
    textured: float


def _level_of_differences(images: Sequence[Array], highest_order: int) -> float:
    """The level of white noise, from the median of the differences along every axis."""
    found = []
    for image in images:
        steps = image
        for axis in (1, 2, 3):
            order = min(image.shape[axis] // 2, highest_order)
            steps = np.diff(steps, order, axis) / math.comb(2 * order, order) ** 0.5
        if steps.size < image.size:
            found.append(np.abs(steps[np.isfinite(steps)]))
    sizes = np.concatenate([[], *found])
    return float(np.median(sizes)) / _MEDIAN_DEVIATION if sizes.size else 0.0


def _from_differences(images: Sequence[Array]) -> Noise:
    """For images too small for blocks. Slopes inflate first differences, and edges the second.
    Neither may exceed the range, which is 1."""
    sigma = min(*(_level_of_differences(images, order) for order in (1, 2)), 1.0)
    if sigma**2 < _ROUNDING_ERROR:
        return Noise(0.0)
    return Noise(sigma, doubt="there are too few pixels to measure it")


def _is_noiseless(found: Blocks) -> bool:
    """Whether many blocks are planes, and the others hold edges and not single photons."""
    energies = found.mean_energies
    beyond_slope = found.radius > _SLOPE
    varying = energies @ beyond_slope / beyond_slope.sum() > _ROUNDING_ERROR
    if varying.mean() > _MOST_VARYING:
        return False
    high = energies[varying][:, found.radius > 0.5].mean(axis=1)
    low = energies[varying][:, (found.radius > 0) & (found.radius < 0.3)].mean(axis=1)
    return not varying.any() or bool(np.median(high - _IMPULSIVE * low) < 0)


def _in_objects(images: Sequence[Array]) -> Noise:
    """Objects too small for blocks may be noisy, on a background that was cut off or masked.
    That is the lowest value, which on the unit range is 0."""
    noise = _from_differences([np.where(image == 0, np.nan, image) for image in images])
    return replace(noise, doubt="only small objects show it") if noise.sigma else noise


def _rounding(found: Blocks) -> float:
    """The variance from rounding to the smallest step that occurs."""
    values = np.unique(found.pixels[:: 1 + len(found) // 256])
    return float(np.diff(values).min() ** 2 / 12) if len(values) > 3 else 0.0


def _pyramid(images: Sequence[Array], finest: Blocks) -> list[Blocks]:
    """Binned so that white noise keeps its level."""
    levels, factors = [finest], (min(2, finest.shape[0]), 2)
    while len(levels) < _LEVELS:
        images = [blocks.binned(image, factors) for image in images]
        found = blocks.cut(images, finest.shape)
        if found is None or len(found) < _FEWEST_COARSE:
            break
        levels.append(found)
    return levels


def _tiers(levels: Sequence[Blocks], grown: Growth, empty: bool) -> list[list[separation.Tiers]]:
    """For each level and colour band."""
    finest = levels[0]
    found = [separation.tiers(finest, grown.variance(finest.means), grown.usable, empty)]
    box, spared = 2 * min(2, finest.shape[0]), finest.means[grown.usable]
    for depth, level in enumerate(levels[1:], 1):
        usable = np.flatnonzero((level.means >= spared.min()) & (level.means <= spared.max()))
        if len(usable) < _FEWEST_COARSE:
            break
        found.append(
            separation.tiers(level, grown.variance(level.means) / box**depth, usable, empty)
        )
    return found


def _spectrum(levels: Sequence[Blocks], grown: Growth, rounding: float, empty: bool) -> _Spectrum:
    finest, by_level = levels[0], _tiers(levels, grown, empty)
    luminance = by_level[0][0]
    variance = float(np.median(grown.variance(finest.means[luminance.members])))
    in_the_dark = grown.line(grown.brightness[0]) / grown.line(finest.means.mean())
    if finest.pixels.shape[1] > 1:
        in_the_dark *= _COLOUR_DARKS
    character = separation.character(luminance, variance, rounding, float(in_the_dark))
    powers, tables, textured = [], [], 0.0
    for band, measured in enumerate(zip(*by_level, strict=True)):
        tiers = separation.widened_if_empty(measured)
        rings = separation.rings(tiers)
        if empty:
            profile = np.array([ring.flat for ring in rings])
        else:
            profile = separation.noise_profile(rings, character, is_colour=band > 0)
            if band == 0:  # Luminance decides for all, since a camera's colour noise is coarse.
                textured = texture.share(rings, profile)
            profile = texture.removed(profile, textured)
        block = separation.block_powers(tiers[0], rings, profile, finest.shape)
        powers.append(block.ravel())
        tables.append(separation.table(block, rings, profile))
    block = np.mean(powers, axis=0)
    return _Spectrum(np.array(tables), block, character, luminance.members, textured)


def _across_planes(found: Blocks, measured: _Spectrum) -> Array:
    """The correlation along z, taken to fall as a Gaussian from that of neighbouring planes."""
    if found.next_plane is None:
        return np.zeros(0)
    weights = growth.quiet_weights(found, measured.block / measured.block.mean())
    here = blocks.coefficients(found.pixels[measured.flat])[0]
    there = blocks.coefficients(np.nan_to_num(found.next_plane[measured.flat]))[0]
    energies = np.sqrt((here * here) @ weights * ((there * there) @ weights))
    middle = float(np.median((here * there) @ weights / np.maximum(energies, 1e-300)))
    if middle <= _LEAST_ACROSS:
        return np.zeros(0)
    return min(middle, _MOST_ACROSS) ** (np.arange(1, 5) ** 2)


def _rounded(values: Array) -> Array:
    return np.vectorize(lambda value: float(f"{value:.{_DIGITS}g}"))(values)


def _doubt(found: Blocks, grown: Growth, measured: _Spectrum, empty: bool) -> str:
    if len(found) * found.independent < _FEWEST_TRUSTED:
        return "there are too few pixels to measure it"
    if np.isin(found.pixels, [v for v in (grown.low, grown.high) if v is not None]).mean() > (
        _DOUBTFUL_CLIPPING
    ):
        return "most pixels are clipped"
    if empty:
        return ""
    if doubt := texture.doubt(measured.textured, measured.tables[0]):
        return doubt
    character = measured.character
    if max(character.texture * _DOUBTFUL_TEXTURE, character.unevenness) < _DOUBTFUL_UNEVENNESS:
        return ""
    if character.processed > 0.5:
        return "the image was compressed or smoothed, which hides its noise"
    return "no part of the image is free of texture" if character.texture else ""


def _described(grown: Growth, measured: _Spectrum, mean: float, along_z: Array) -> Noise:
    """The curve is made 1 at the mean, so that ``sigma`` holds there."""
    factor = float(np.interp(mean, grown.brightness, grown.factors))
    level = float(spectrum.variances(measured.tables).mean())
    tables = _rounded(measured.tables / level)
    along_y, along_x = spectrum.correlation(tables)
    colour, power, curve = spectrum.colour(tables), nested(tables), ()
    if separation.is_white(tables):
        along_y, along_x, power = along_y[:0], along_x[:0], ()
        colour = colour if colour > _LEAST_ACROSS / 2 else 0.0
    if measured.character.processed > 0:
        curve = nested(np.stack([grown.brightness, _rounded(grown.factors / factor)], axis=1))
    lags = along_z, along_y, along_x
    return Noise(
        sigma=float(np.sqrt(level * factor * grown.line(mean))),
        gain=level * factor * grown.gain,
        mean=mean,
        correlation=tuple(tuple(np.trim_zeros(np.round(own, 3), "b")) for own in lags),
        colour=round(max(colour, -0.5), 3),
        low=grown.low,
        high=grown.high,
        power=power,
        curve=curve,
    )


def _blind(levels: Sequence[Blocks], grown: Growth, first: _Spectrum, rounding: float) -> _Spectrum:
    """The spectrum at all scales. Where the flattest blocks are too quiet, its level is the
    growth's, which holds at high frequencies in units of the ``first`` spectrum."""
    measured, finest = _spectrum(levels, grown, rounding, empty=False), levels[0]
    block = first.block / first.block.mean()
    quiet = growth.quiet_weights(finest, block)
    shortfall = (block @ quiet) / (measured.block @ quiet)
    made_up = max(grown.widening, np.interp(shortfall, _TOO_QUIET, (0, 1)))
    tables = measured.tables * shortfall ** (made_up * (1 - measured.character.structured))
    variance = spectrum.variances(tables).mean() * grown.variance(finest.means).mean()
    return measured._replace(tables=tables * separation.level_factor(measured.character, variance))


def _in_blocks(images: Sequence[Array], empty: Sequence[Array] | None, shape: Shape) -> Noise:
    found = blocks.cut(images, shape)
    if found is None or len(found) * found.independent < _FEWEST[shape]:
        return _from_differences(empty or images)
    mean = float(found.means.mean())
    if _is_noiseless(found) and not empty:
        return replace(_in_objects(images), mean=mean)
    rounding = _rounding(found)
    grown = growth.fit(found, np.ones(len(found.radius)), processed=0)
    first = _spectrum([found], grown, rounding, empty=False)
    grown = growth.fit(found, first.block / first.block.mean(), first.character.processed)
    along_z = _across_planes(found, first)
    if empty is None:
        measured = _blind(_pyramid(images, found), grown, first, rounding)
    elif (found := blocks.cut(empty, shape)) is None or _is_noiseless(found):
        return _from_differences(empty)
    else:
        grown = grown._replace(usable=np.arange(len(found)))
        measured = _spectrum(_pyramid(empty, found), grown, rounding, empty=True)
    noise = _described(grown, measured, mean, along_z)
    return replace(noise, doubt=_doubt(found, grown, measured, empty is not None))


def _on_a_plane(images: Sequence[Array], empty: Sequence[Array] | None) -> Noise:
    """For images on [0, 1] whose last axes are the longest."""
    if images[0].shape[2] < blocks.SQUARE[0]:
        return _in_blocks(images, empty, blocks.LINE)
    rows, columns = threads.run(stripes.level, [images, [i.swapaxes(2, 3) for i in images]])

    def sound(some: Sequence[Array]) -> list[Array]:
        return [stripes.removed(hot_pixels.repaired(i, None), rows, columns) for i in some]

    noise = _in_blocks(sound(images), sound(empty) if empty else None, blocks.SQUARE)
    if not noise.sigma:
        return noise
    return replace(noise, rows=rows, columns=columns, hot=hot_pixels.share(images, noise))


def _finite_range(image: Array) -> tuple[float, ...]:
    if not np.isfinite(ends := (float(image.min()), float(image.max()))).all():
        finite = image[np.isfinite(image)]
        return _finite_range(finite) if finite.size else ()
    return ends


def _on_unit_range(image: Array, origin: float, unit: float) -> Array:
    """What is not finite becomes NaN."""
    scaled = np.subtract(image, origin, dtype=np.float64, order="C")
    scaled /= unit
    scaled[np.isinf(scaled)] = np.nan
    return scaled


@blas.serial()
def estimate(
    images: Sequence[Array], spatial_axes: int, empty: Sequence[Array] | None = None
) -> Noise:
    """The one noise model that fits these images ``(S, Z, Y, X)``, in which NaN means missing.

    ``empty`` are parts that hold nothing but noise. They give its level and its spectrum.
    """
    ends = [end for image in images for end in _finite_range(image)] or [0.0]
    origin, unit = min(ends), max(ends) - min(ends)
    if not 0 < unit < np.inf:
        return Noise(0.0, mean=origin)
    shape = images[0].shape[1:]
    is_plane = min(shape[1:]) >= blocks.SQUARE[0]
    order = np.arange(3) if is_plane else np.argsort(shape, kind="stable")

    def prepared(some: Sequence[Array]) -> list[Array]:
        return [_on_unit_range(i.transpose(0, *order + 1), origin, unit) for i in some]

    noise = _on_a_plane(prepared(images), prepared(empty) if empty else None)
    if not is_plane:  # Only the correlations can be put back in the order of the axes.
        lags = ((), (), (), *noise.correlation)[-3:]
        noise = replace(noise, correlation=tuple(lags[k] for k in np.argsort(order)))
        if order.tolist() != [0, 1, 2]:
            noise = replace(noise, power=(), rows=0, columns=0)
    lags = ((), (), (), *noise.correlation)[-spatial_axes:]
    return replace(noise, correlation=lags).in_units(origin, unit)
