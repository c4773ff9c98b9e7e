"""The regressor's input: statistics of 8×8 DCT blocks that do not depend on the image's scale.

Blocks are taken from the image and from copies binned by 2, 4 and 8, which are the *levels*. At
each level they are sorted into *bins* by brightness, and within each bin into *tiers* by flatness.
A block's coefficients are pooled into *rings* of like frequency. Noise is equally strong in all
tiers and is Gaussian, or nearly so, whereas structure is uneven, skewed and sparse, and repeats in
a companion plane. The statistics are chosen to show these differences; the regressor weighs them.

Every energy is divided by its colour band's *reference*, about the median of ``block_energies``.
The small numbers in the formulas only keep a feature finite and of order 1 for the regressor.
A change here needs new weights: see ``training/train.py``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.filters import binned
from napari_tv.noise import blocks, spectrum
from napari_tv.noise.blocks import SIDE, Blocks

# All chosen, not fitted. The edges are quantiles. The blocks above the last edge form one more bin
# or tier, which has no statistics of its own, so that a few bright or busy blocks count for little.
BIN_EDGES = np.array([0, 0.08, 0.25, 0.5, 0.72, 0.88, 0.96, 0.995])
BIN_SHARES = np.diff(BIN_EDGES) / BIN_EDGES[-1]
_TIER_EDGES = np.array([0, 0.1, 0.3, 0.6, 0.85, 0.98])
_RING_EDGES = (0.5, 1.5, 2.9, 4.3, 5.9, 7.5)  # In steps of the DCT's frequency.
_AXIS_GROUPS = (0, 1, 2, 2, 3, 3, 4, 5)  # Frequencies along one axis that are pooled.
MOST_BLOCKS = (4096, 2048, 1024, 512)  # At each level.
FEWEST_BLOCKS = 16
_FLOOR = np.float32(1e-4)  # Of an energy, over the reference.
_LARGEST_VALUE = 1e6  # In the units of ``robust_scale``.
_LARGEST_DEVIATION = 1e4  # In units of the reference. Fourth powers then fit float32.
_MOST_INDEPENDENT = 1024  # The blocks that fit side by side in the largest simulated image.


def _averages(groups: Array) -> Array:
    """The matrix that averages a block's 64 coefficients over each group from 1 on."""
    members = groups.reshape(-1, 1) == np.arange(1, groups.max() + 1)
    return (members / members.sum(axis=0)).astype(np.float32)


_RINGS = _averages(np.digitize(np.hypot(*np.indices((SIDE, SIDE))), _RING_EDGES))
_DIRECTIONS = _averages(
    np.add.outer(np.multiply(_AXIS_GROUPS, max(_AXIS_GROUPS) + 1), _AXIS_GROUPS)
)
_RING_PAIRS = np.kron(np.eye(3), [[0.5], [0.5]]).astype(np.float32)


class Companion(IntEnum):
    """What the planes are compared with."""

    NONE = 0
    NEXT_PLANE = 1
    NEXT_FRAME = 2
    OTHER_CHANNEL = 3


@dataclass(frozen=True)
class Features:
    """
    Attributes
    ----------
    rows
        The regressor's input, with a row for each colour band.
    bin_references
        ``(bands, bins)``: the energy of the quieter blocks in each bin. The noise is predicted
        as a fraction of it.
    brightness
        The median brightness in each bin.
    bins
        The bin of each of the finest ``blocks``. The brightest have the index after the last bin.
    """

    rows: Array
    bin_references: Array
    brightness: Array
    bins: Array
    blocks: Blocks


class _Level(NamedTuple):
    """The statistics of one level, each ``(bands, n)``. ``summary`` holds log energies that the
    other bands see too, and ``detail`` is used at the finer levels only."""

    general: Array
    summary: Array
    by_brightness: Array
    detail: Array
    companion: Array


def _log(energy: Array) -> Array:
    return np.log(energy + _FLOOR)


def _ranks(values: Array, groups: Array) -> Array:
    """The quantile of each value among those of its group."""
    order, counts = np.lexsort((values, groups)), np.bincount(groups)
    ranks = np.empty(len(values))
    ranks[order] = np.arange(len(values)) + 0.5 - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks / counts[groups]


def _means(members: Array) -> Array:
    """The matrix that averages over the blocks in each row of ``members``."""
    return (members / np.maximum(members.sum(axis=1, keepdims=True), 1)).astype(np.float32)


def _bins(sample: Blocks) -> Array:
    ranks = _ranks(sample.brightness, np.zeros(len(sample), np.intp))
    return np.searchsorted(BIN_EDGES, ranks) - 1


def _members(groups: Array, count: int) -> Array:
    return np.asarray(groups == np.arange(count)[:, None])


def _correlations(first: Array, second: Array, means: Array) -> Array:
    """Fisher's z of two sets of coefficients in each ring, over groups of blocks."""
    cross, own, other = (means @ (p @ _RINGS) for p in (first * second, first**2, second**2))
    return np.arctanh(0.9995 * cross / (np.sqrt(own) * np.sqrt(other) + _FLOOR**2))


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _level(sample: Blocks, units: Array) -> _Level:
    """``units`` ``(bands, 1, 1)`` are the square roots of the references."""
    deviations = blocks.deviations(sample.pixels) / units
    np.clip(deviations, -_LARGEST_DEVIATION, _LARGEST_DEVIATION, out=deviations)
    coefficients = blocks.coefficients(deviations)
    energies = np.square(coefficients)
    rings = energies @ _RINGS
    bins = _bins(sample)
    # The four lowest rings rank the blocks by flatness, since structure is strongest there.
    flatness = _ranks(_log(rings[0, :, :4]).sum(axis=1), bins)
    tiers = np.searchsorted(_TIER_EDGES, flatness) - 1
    in_bin, in_tier = _members(bins, len(BIN_SHARES)), _members(tiers, len(_TIER_EDGES) - 1)
    flat, middling, busy = tiers < 2, tiers == 2, (tiers == 3) | (tiers == 4)
    by_tier, by_flatness = _means(in_tier), _means(np.stack([flat, middling, busy]))
    in_bins = [_means(in_bin & some) @ rings @ _RING_PAIRS for some in (flat, tiers > 1)]

    # Photon noise differs between the bins. Dividing by each bin's own level lets them be pooled.
    # That level is the mean of the higher rings, over the blocks that are not in tier 3 or 4.
    bin_levels = _means(_members(bins, len(BIN_EDGES)) & ~busy) @ rings[..., 2:].mean(axis=2).T
    bin_levels = bin_levels.T + np.float32(0.05)
    bin_levels /= np.exp(np.log(bin_levels)[:, bins].mean(axis=1, keepdims=True))
    inverse_levels = (1 / bin_levels)[:, bins, None]
    equalised = rings * inverse_levels
    logs = _log(equalised)
    log_means = by_tier @ logs
    centred = logs - logs.mean(axis=1, keepdims=True)
    centred /= centred.std(axis=1, keepdims=True) + _FLOOR
    peakiness = np.log((np.square(energies) @ _RINGS + _FLOOR**2) / np.square(rings + _FLOOR))
    squares = np.square(deviations)
    variance = blocks.means(squares)[..., None] + _FLOOR
    skewness = np.einsum("bnk,bnk->bn", squares, deviations)[..., None] / SIDE**2 / variance**1.5
    kurtosis = np.einsum("bnk,bnk->bn", squares, squares)[..., None] / SIDE**2 / variance**2
    moments = np.concatenate([np.arcsinh(3 * skewness), np.log(kurtosis + 1)], axis=2)
    tier_energies = _log(by_tier @ equalised)
    general = [
        tier_energies,
        np.sqrt(np.maximum(by_tier @ np.square(logs) - np.square(log_means), 0)) @ _RING_PAIRS,
        by_flatness @ peakiness,
        by_tier @ moments,
        (centred[..., :-1] * centred[..., 1:]).mean(axis=1),
        (centred[..., :3] * centred[..., 3:]).mean(axis=1),
    ]

    # Each block counts alike in a correlation, however strong its contrast.
    normalised = coefficients / np.sqrt(variance)
    flat_and_busy = _means(np.stack([tiers < 3, busy]))
    across_bands = companion = np.zeros((len(normalised), len(flat_and_busy), _RINGS.shape[1]))
    if len(normalised) > 1:
        across_bands = _correlations(normalised, np.roll(normalised, 1, axis=0), flat_and_busy)
    if sample.companions is not None:
        others = blocks.deviations(sample.companions)
        others /= np.sqrt(blocks.means(np.square(others))[..., None]) + _FLOOR * units
        companion = _correlations(normalised, blocks.coefficients(others), flat_and_busy)
    directions = _log(by_flatness[:2] @ (energies @ _DIRECTIONS * inverse_levels))
    return _Level(
        general=_joined(general),
        summary=_joined([tier_energies[:, 1], tier_energies[:, 3]]),
        by_brightness=_joined([_log(means) for means in in_bins]),
        detail=_joined([directions, across_bands, _means(in_bin) @ moments[..., :1]]),
        companion=_joined([companion]),
    )


def block_energies(pixels: Array) -> Array:
    """``(bands, count)``: the mean energy over all rings but the lowest, which holds the slope."""
    return np.square(blocks.coefficients(blocks.deviations(pixels))) @ _RINGS[:, 1:].mean(axis=1)


def expected_energy(tables: Array) -> Array:
    """The mean of ``block_energies`` under noise with this power spectrum, given as the tables of
    ``noise.spectrum``. ``passed`` is how much of each table entry reaches each DCT frequency."""
    passed = spectrum.knot_weights(spectrum.response(spectrum.cosine(SIDE), spectrum.FREQUENCIES))
    return (passed @ tables @ passed.T).reshape(len(tables), -1) @ _RINGS[:, 1:].mean(axis=1)


def bin_means(values: Array, bins: Array, chosen: Array | bool = True) -> Array:
    """Of ``values`` ``(bands, count)`` over the ``chosen`` blocks of each bin. A bin of a small
    image may be empty, and then takes the mean over all bins."""
    members = _members(bins, len(BIN_SHARES)) & chosen
    members[~members.any(axis=1)] = members.any(axis=0)
    return np.asarray(values @ members.T / members.sum(axis=1))


def _quietest(energies: Array, bins: Array) -> Array:
    return bin_means(energies, bins, chosen=_ranks(energies[0], bins) < _TIER_EDGES[3])


def _smallest_step(pixels: Array) -> float:
    steps = np.abs(np.diff(pixels[:, :: 1 + pixels.shape[1] // 128], axis=2))
    return float(steps.min(initial=np.inf, where=steps > 0))


def _intensities(sample: Blocks, bins: Array, brightness: Array, units: Array) -> Array:
    """How the intensities are distributed: their range in units of the noise, and the signs of
    clipping, of rounding and of counting."""
    pixels, by_bin = sample.pixels, _means(_members(bins, len(BIN_SHARES)))
    ends = pixels.min(), pixels.max()
    steps = np.diff([ends[0], *brightness, ends[1]])
    lengths = np.arcsinh(np.append(steps, _smallest_step(pixels) * 4) / units[:, 0])
    shares = [
        by_bin @ blocks.means((pixels == end).astype(np.float32)).mean(axis=0) for end in ends
    ]
    repeats = np.mean(pixels[..., 1:] == pixels[..., :-1])
    common = np.sqrt(np.concatenate([*shares, [repeats, sample.constant_fraction]]))
    return _joined([np.minimum(lengths, 10), np.tile(common, (len(units), 1))])


def _imbalance(sample: Blocks) -> Array:
    """How unlike the colour samples are in their fine detail, as merged channels are."""
    if len(sample.pixels) == 1:
        return np.zeros(6)
    pixels = sample.pixels[:, :: 1 + len(sample) // 512]
    energies = (np.square(blocks.coefficients(pixels)) @ _RINGS)[..., 2:].mean(axis=2)
    logs = _log(energies / (energies.mean(axis=0) + np.finfo(np.float32).tiny))
    typical = np.sort(np.median(logs, axis=1))
    means = pixels.mean(axis=2)
    means = (means - means.mean(axis=1, keepdims=True)) / (means.std(axis=1, keepdims=True) + 1e-9)
    likeness = (means * np.roll(means, 1, axis=0)).mean(axis=1)
    spread = np.quantile(np.ptp(logs, axis=0), (0.25, 0.75))
    return np.array([typical[0], typical[-1], *spread, likeness.min(), likeness.max()])


def robust_scale(planes: Sequence[Array]) -> tuple[float, float]:
    """An origin and a unit of intensity that a few outliers do not move: the median, and the median
    distance from it among the values that differ."""
    values = np.concatenate(
        [
            plane[:, :: 1 + plane.shape[1] // 64, :: 1 + plane.shape[2] // 64].ravel()
            for plane in planes
        ],
        dtype=np.float64,
    )
    for candidates in (values, *planes):  # In a nearly blank image, the sample may show nothing.
        finite = candidates[np.isfinite(candidates)].astype(np.float64, copy=False)
        origin = float(np.median(finite)) if finite.size else 0.0
        if (distances := np.abs(finite[finite != origin] - origin)).size:
            return origin, float(np.median(distances))
    return origin, 1.0


def normalised(plane: Array, origin: float, unit: float) -> Array:
    """(plane − origin) / unit in float32, with outliers limited."""
    out = np.empty(plane.shape, np.float32)
    for rows in threads.bands(plane.shape):
        scaled = np.subtract(plane[:, rows], origin, dtype=np.float64)
        scaled /= unit
        out[:, rows] = np.clip(scaled, -_LARGEST_VALUE, _LARGEST_VALUE, out=scaled)
    return out


def describe(
    planes: Sequence[Array], companions: Sequence[Array] | None, kind: Companion
) -> Features | None:
    """The features of float32 planes ``(samples, Y, X)``, in which NaN means missing. Each has a
    companion of the same shape, or none has. None if the planes hold too few blocks."""
    finest = blocks.sample(planes, companions, MOST_BLOCKS[0])
    if len(finest) < FEWEST_BLOCKS:
        return None
    bins, energies = _bins(finest), block_energies(finest.pixels)
    # A little of a higher quantile keeps the reference above 0 where most blocks are nearly blank.
    references = np.quantile(energies, (0.5, 0.85), axis=1).T @ (1, 0.05)
    references += 1e-5 * references.max() + 1e-12
    bin_references = _quietest(energies, bins) + 1e-3 * references[:, None]
    units, count = np.sqrt(references)[:, None, None], len(references)
    by_depth = [finest]
    for most in MOST_BLOCKS[1:]:
        planes = [binned(plane, (2, 2)) for plane in planes]
        companions = companions and [binned(plane, (2, 2)) for plane in companions]
        by_depth.append(blocks.sample(planes, companions, most))
    depths = [depth for depth, sample in enumerate(by_depth) if len(sample) >= FEWEST_BLOCKS]
    # Binning by 2 halves the level of white noise, and the units follow it.
    computed = threads.run(lambda depth: _level(by_depth[depth], units / 2**depth), depths)
    levels = [_Level(*map(np.zeros_like, computed[0]))] * len(by_depth)
    sizes = [0.0] * len(by_depth)
    for depth, level in zip(depths, computed, strict=True):
        levels[depth] = level
        sizes[depth] = min(by_depth[depth].independent, _MOST_INDEPENDENT / 4**depth)
    brightness = np.quantile(finest.brightness, (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2)
    summaries = _joined([level.summary for level in levels[:3]])
    log_references = np.log(references)[:, None]
    other_bands = [
        (np.roll(summaries + log_references, k, axis=0) - log_references).clip(-9, 12) * (count > 1)
        for k in (1, 2)
    ]
    common = [np.log1p(sizes), np.eye(4)[kind], _imbalance(finest)]
    rows = _joined(
        [
            *(level.general for level in levels),
            *(level.by_brightness for level in levels[:3]),
            *(level.detail for level in levels[:2]),
            *(level.companion for level in levels[:3]),
            *other_bands,
            np.log(bin_references) - log_references,
            _intensities(finest, bins, brightness, units),
            np.eye(3)[np.minimum(np.arange(count), 2)] * (count > 1),
            np.tile(np.concatenate(common), (count, 1)),
        ]
    )
    return Features(
        rows=np.nan_to_num(rows).astype(np.float32),
        bin_references=bin_references,
        brightness=brightness.astype(np.float64),
        bins=bins,
        blocks=finest,
    )
