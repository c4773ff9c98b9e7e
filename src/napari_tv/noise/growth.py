"""How the noise's variance depends on the brightness, from the flattest blocks at each."""

from typing import NamedTuple

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.noise.blocks import Blocks

# Chosen, for a line that is right to a few percent on simulated photon noise.
_SHARES = (0.25, 0.5, 0.75, 1.0)  # Of a bin's blocks, from the flattest on.
_SAME_SHAPE = 1.1
_FEW_PHOTONS = (0.1, 0.25)  # The skewness at which they begin to matter, and do wholly.
_LEAST_FLAT = 12
_BLOCKS_A_BIN = 100
_MOST_BINS = 12
_CLIPPED_SHARES = (0.03, 0.15)  # The most of a bin that may be clipped: at best, and at need.
_LEAST_CLEAR = 0.15  # The share of the blocks that must be left.
_PILED_SHARE, _PILED_COUNT = 1e-3, 8
_SPREAD, _SPREAD_OF_FEW = 0.025, 0.25  # Of a bin's log variance.
_SPREAD_OF_TEXTURE, _SPREAD_OF_UNEVEN = 0.3, 0.5
_COST_BELOW = 1.5  # Texture only raises a bin, so one below the line counts more.
_COST_OF_SLOPE = 6
_INLIER = 2  # In units of the spread.
_NEGLIGIBLE = 0.05  # Noise below this share of the mean variance does not shape the spectrum.
_COUNTED = 0.3  # Where the variance is under this many photons', the lowest value is no light.


class Growth(NamedTuple):
    """In arbitrary units, the variance at intensity x is (intercept + gain · x) times a factor
    that is interpolated over the bins. ``usable`` are the blocks that clipping has spared.
    ``widening``, from 0 to 1, is how far the variances go beyond the flattest blocks'."""

    intercept: float
    gain: float
    floor: float
    brightness: Array
    factors: Array
    usable: Array
    low: float | None
    high: float | None
    widening: float

    def line(self, means: Array | float) -> Array:
        return np.maximum(self.intercept + self.gain * means, self.floor)

    def variance(self, means: Array) -> Array:
        return self.line(means) * np.interp(means, self.brightness, self.factors)


def _pile(pixels: Array, extreme: float) -> tuple[float | None, Array]:
    """The extreme if values pile up there, and the share of each block that lies in the pile."""
    hits = np.zeros(len(pixels))
    np.add.at(hits, np.flatnonzero(pixels == extreme) // pixels[0].size, 1 / pixels[0].size)
    if hits.mean() > _PILED_SHARE and hits.sum() * pixels[0].size > _PILED_COUNT:
        return float(extreme), hits
    return None, 0 * hits


def _narrow(group: Array, means: Array) -> list[Array]:
    """A sorted group, in halves while it spans much of the range and has blocks to spare."""
    if len(group) < _BLOCKS_A_BIN or np.ptp(means[group]) <= np.ptp(means) / _MOST_BINS:
        return [group]
    return [part for half in np.array_split(group, 2) for part in _narrow(half, means)]


def _bins(means: Array, clipped: Array) -> list[Array]:
    """The blocks in groups of like brightness, finer at the bright end where they thin out."""
    order = np.argsort(means, kind="stable")
    count = int(np.clip(len(order) // _BLOCKS_A_BIN, 1, _MOST_BINS))
    cuts = [len(order) * k // count for k in range(1, count)]
    bins = [part for group in np.split(order, cuts) for part in _narrow(group, means)]
    for most in _CLIPPED_SHARES:
        clear = [group for group in bins if clipped[group].mean() < most]
        if sum(map(len, clear)) >= _LEAST_CLEAR * len(order):
            return clear
    return bins


def _line(means: Array, variances: Array, spread: Array) -> tuple[float, float]:
    """Intercept and slope of the line that most bins lie on. It levels off at a bin with
    hardly any noise, and a slope must earn its place."""
    least = min(variances.min(), _NEGLIGIBLE * variances.mean())

    def excess(intercepts: Array, slopes: Array) -> Array:
        lines = np.maximum(intercepts[:, None] + slopes[:, None] * means, least)
        return np.log(variances / lines) / spread

    darker, brighter = np.nonzero((means[:, None] < means) & (variances[:, None] < variances))
    slopes = (variances[brighter] - variances[darker]) / (means[brighter] - means[darker])
    intercepts = np.concatenate([variances, variances[darker] - slopes * means[darker]])
    slopes = np.concatenate([0 * variances, slopes])
    away = excess(intercepts, slopes)
    costs = (np.log1p(away**2) * np.where(away < 0, _COST_BELOW, 1)).sum(axis=1)
    best = int(np.argmin(costs + np.where(slopes > 0, _COST_OF_SLOPE, 0)))
    line = intercepts[best] + slopes[best] * means
    weights = (line >= least) / (
        spread * np.maximum(line, least) * (1 + away[best] ** 2 / _INLIER**2)
    )
    if slopes[best] == 0:
        return float(np.average(variances, weights=weights**2)), 0.0
    scale = np.ptp(means)
    design = np.stack([weights, weights * means / scale], axis=1)
    intercept, slope = np.linalg.lstsq(design, variances * weights)[0]
    return (intercept, slope / scale) if slope > 0 else (intercepts[best], slopes[best])


def quiet_weights(blocks: Blocks, spectrum: Array) -> Array:
    """Where the noise stands out the most, since an image's power falls as frequency cubed."""
    return np.minimum(spectrum * blocks.radius**3, 0.3) / spectrum


def _middle_weights(blocks: Blocks) -> Array:
    return (blocks.radius > 0.2) / (blocks.radius + 0.1) ** 2


def structure_weights(blocks: Blocks, spectrum: Array) -> Array:
    """Where structure stands out the most: at low frequencies, and where there is little noise."""
    return 1 / (spectrum + 0.2) / (blocks.radius + 0.15)


class _Level(NamedTuple):
    """Of one bin. ``flattest`` and ``typical`` are variances, and ``shape`` is the flattest blocks'
    power at middle frequencies over that at high ones, where texture shows first."""

    brightness: float
    flattest: float
    typical: float
    shape: float
    blocks: int
    skewness: float


def _level(blocks: Blocks, group: Array, scores: Array, quiet: Array, middle: Array) -> _Level:
    """Few photons make a noise stronger in one block than in the next, as do a camera's filters. So
    the typical level is that of as many blocks as have the flattest ones' spectrum.

    ``scores``, ``quiet`` and ``middle`` are ``(halves, blocks)``: each block's structure by one
    half of its coefficients, and its power by the other.
    """
    ranked = group[np.argsort(scores[:, group], axis=1, kind="stable")]
    counts = np.array([min(max(int(s * len(group)), _LEAST_FLAT), len(group)) for s in _SHARES])
    high, lower = (
        (power[0, ranked[0]] + power[1, ranked[1]]).cumsum()[counts - 1] / counts
        for power in (quiet, middle)
    )
    high += 1e-6 * quiet.mean()
    shapes = lower / high
    alike = int(np.cumprod(shapes <= _SAME_SHAPE * max(shapes[0], 1)).sum()) - 1
    brightness = blocks.means[ranked[:, : counts[alike]]].mean()
    second, third = (
        m[ranked[0, : min(counts[alike], _BLOCKS_A_BIN)]].mean() for m in blocks.moments
    )
    skewness = third / (second**1.5 or 1)
    return _Level(brightness, high[0], high[alike], shapes[0], counts[alike], skewness)


def _fit(
    blocks: Blocks, spectrum: Array, processed: float, clipped: Array, least_widening: float = 0
) -> Growth:
    energies, bins = blocks.mean_energies, _bins(blocks.means, clipped)
    halves = np.array(blocks.halves)
    scores = (structure_weights(blocks, spectrum) * halves) @ energies.T
    quiet, middle = (
        (weights * halves[::-1]) @ energies.T / (spectrum @ weights)
        for weights in (quiet_weights(blocks, spectrum), _middle_weights(blocks))
    )
    levels = _Level(*np.transpose([_level(blocks, g, scores, quiet, middle) for g in bins]))
    widening = np.interp(levels.skewness, _FEW_PHOTONS, (0, 1))
    widening = np.maximum(widening, max(processed * fitted.PROCESSED_WIDENING, least_widening))
    variances = levels.flattest * (levels.typical / levels.flattest) ** widening
    texture = np.clip(levels.shape / max(np.min(levels.shape), 1) - _SAME_SHAPE, 0, 2)
    spread = _SPREAD + _SPREAD_OF_FEW / np.sqrt(levels.blocks) + _SPREAD_OF_TEXTURE * texture
    spread += _SPREAD_OF_UNEVEN * np.abs(np.log(variances / levels.flattest))
    brightness = np.sort(levels.brightness)
    intercept, gain = _line(brightness, np.array(variances), spread)
    floor = max(np.min(variances) / 2, 0.01 * (intercept + gain * blocks.means.mean()))
    factors = variances / np.maximum(intercept + gain * brightness, floor)
    factors = np.minimum(factors, fitted.CURVE_RANGE) ** processed
    usable, widest = np.concatenate(bins), float(widening[: len(bins) // 2 + 1].max())
    line = intercept + gain * blocks.means[usable]
    usable = usable[line >= min(_NEGLIGIBLE * line.mean(), line.max())]
    return Growth(intercept, gain, floor, brightness, factors, usable, None, None, widest)


def fit(blocks: Blocks, spectrum: Array, processed: float) -> Growth:
    """``spectrum`` is the noise's in the blocks' basis, with mean 1. Only noise that a camera has
    ``processed``, from 0 to 1, may leave the line."""
    low, at_low = _pile(blocks.pixels, blocks.pixels.min())
    high, at_high = _pile(blocks.pixels, blocks.pixels.max())
    if np.unique(blocks.pixels[:: max(1, len(blocks) // 64)]).size <= 3:  # A photon or two.
        high, at_high = None, 0 * at_high
    growth = _fit(blocks, spectrum, processed, at_low + at_high)
    if low is not None and growth.intercept + growth.gain * low < _COUNTED * growth.gain**2:
        return _fit(blocks, spectrum, processed, at_high)._replace(high=high)
    return growth._replace(low=low, high=high)


def fit_differences(blocks: Blocks, spectrum: Array, processed: float, clipped: Array) -> Growth:
    """For differences between frames. Most of their blocks hold nothing but noise, and they have no
    skew to tell a few photons by. ``clipped`` is the share of each block that is."""
    return _fit(blocks, spectrum, processed, clipped, least_widening=1)
