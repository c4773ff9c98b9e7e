"""Telling the noise's spectrum from faint structure, at every scale.

The flattest blocks bound the noise from above. Two facts say how much of that bound is noise.

Noise is as strong in one block as in the next, and structure is not. So what the next flattest
blocks have more, the flattest have some of too, and the rest is certainly noise.

A noise's spectrum levels off toward low frequencies, where an image's goes on rising. So from each
ring of frequencies to the next lower, the noise may go on rising: as steeply as before while the
blocks are even, and less steeply once they are not.

A camera's noise reduction and JPEG break the first fact: they wipe some blocks clean. Such
processed noise is known by its spectrum, which falls steeply to the highest frequencies.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tv.core import fitted
from napari_tv.core.arrays import Array
from napari_tv.noise import spectrum
from napari_tv.noise.blocks import Blocks
from napari_tv.noise.growth import structure_weights

_RING_EDGES = (1.5, 0.85, 0.7, 0.55, 0.4, 0.24)
"""In units of the Nyquist frequency. Each coarser level adds its last two rings."""
_TOP_RINGS = 2
"""Where an image holds so little that the flattest blocks show the noise alone."""

# Chosen, so that simulated white noise on photographs comes out white.
_FLAT_SHARE = 0.125
_NEXT_TIER = 4  # The next flattest blocks reach to this many times that share.
_LEAST_FLAT = 24
_CONFIDENCE = 2  # Standard errors.
_EMPTY_WITHIN, _EMPTY_ERRORS = 0.08, 3
_MOST_RESAMPLED = 1.3
_MOST_EMPTY_ERROR = 0.05  # With fewer blocks the flattest are most of them, and like all the rest.
_WHITE_WITHIN = 0.08  # A spectrum that departs less than this from flat is white.
_WHITE_RISE = 0.15  # A smaller rise of the log power is taken for texture.
# Each pair runs from "not at all" to "wholly".
_STEEP_FALLS = (1.7, 2.5)  # From the third ring to the first.
_AT_ROUNDING = (4.0, 1.5)  # The first ring over the variance of rounding.
_FAINT_TOPS = (180.0, 90.0)  # The first ring over that of rounding the range to 8 bits.
_UNEVEN = (1.9, 2.3)
_QUIET_DARKS = (0.12, 0.06)  # The variance in the dark over that at the mean brightness.
_UNEVEN_FLUORESCENCE = (1.15, 1.3)  # With quiet darks, this much unevenness is texture.
_NOT_GAUSSIAN = (1.04, 1.14)
_UNEVEN_PROCESSED = (1.2, 1.8)
_UNEVEN_RING = (1.08, 1.25)
_ALL_STRUCTURE = (2.8, 4.2)  # No camera's noise is this uneven.
_LEAST_IN_TEXTURE = 0.03  # The share of the power that is taken for noise where all is texture.
_LEAST_IN_STRUCTURE = 0.8  # And where all but the flattest blocks are structure.
_EIGHT_BITS = 1 / 255**2 / 12
_TOP_WAVES = 3
_LEAST_POWER = 1e-4  # Of the highest.


class Tiers(NamedTuple):
    """The mean energies of the ``flat``-test blocks, of the ``next`` flattest and of ``all``, in
    units of the variance at their brightness. The first are worth ``independent`` blocks."""

    flat: Array
    next: Array
    all: Array
    independent: float
    radius: Array
    members: Array


class Ring(NamedTuple):
    radius: float
    flat: float
    next: float
    all: float
    error: float
    """The relative standard error of ``flat``."""


def tiers(blocks: Blocks, variance: Array, usable: Array, empty: bool) -> list[Tiers]:
    """For each colour band. In an ``empty`` region all blocks are flat."""
    energies, precision = blocks.energies, 1 / variance

    def mean(chosen: Array) -> Array:
        return precision[chosen] @ energies[:, chosen] / len(chosen)

    whole = np.bincount(usable, precision[usable], len(blocks)) @ energies / len(usable)
    if empty:
        count = len(usable) * blocks.independent
        return [Tiers(own, own, own, count, blocks.radius, usable) for own in whole]
    some = usable[:: 1 + len(usable) // 512]
    typical = np.median(blocks.mean_energies[some] * precision[some, None], axis=0)
    typical += 1e-3 * whole.mean()
    weights = structure_weights(blocks, typical / (typical.mean() or 1))
    count = min(len(usable), max(int(_FLAT_SHARE * len(usable)), _LEAST_FLAT))
    flat, following = np.zeros((2, len(energies), len(blocks.radius)))
    for half, other in zip(blocks.halves, blocks.halves[::-1], strict=True):
        scores = blocks.mean_energies @ (weights * half) * precision
        ranked = usable[np.argsort(scores[usable], kind="stable")]
        flat += other * mean(ranked[:count])
        following += other * mean(ranked[min(count, len(ranked) - count) : _NEXT_TIER * count])
    independent, members = count * min(1, 2 * blocks.independent), ranked[: 2 * count]
    return [
        Tiers(own, after, every, independent, blocks.radius, members)
        for own, after, every in zip(flat, following, whole, strict=True)
    ]


def rings(levels: Sequence[Tiers]) -> list[Ring]:
    """From the highest frequencies to the lowest. Each level is binned by 2 from the last."""
    found = []
    for depth, level in enumerate(levels):
        edges = _RING_EDGES[-3:] if depth else _RING_EDGES
        for upper, lower in itertools.pairwise(edges):
            inside = (level.radius > lower) & (level.radius <= upper)
            means = (
                np.array([level.flat, level.next, level.all, level.radius]) @ inside / inside.sum()
            )
            flat, following, whole = means[:3] + 1e-30
            radius = means[3] / 2**depth
            error = (2 / (level.independent * inside.sum())) ** 0.5
            found.append(Ring(radius, flat, following, whole, error))
    return found


def between(value: float, ends: tuple[float, float]) -> float:
    """From 0 at the first end to 1 at the second, on a logarithmic scale."""
    first, last = ends
    return float(np.clip(np.log(value / first) / np.log(last / first), 0, 1))


class Character(NamedTuple):
    """From 0 to 1: whether a camera has ``processed`` the noise, and whether the flattest blocks
    hold ``texture`` at all frequencies. Both have a steep spectrum and are uneven, but only
    processing leaves the highest frequencies empty."""

    processed: float
    texture: float
    unevenness: float

    @property
    def filtered(self) -> float:
        """Whether the processing depends on the image, so that evenness says nothing."""
        return self.processed * between(self.unevenness, _NOT_GAUSSIAN)

    @property
    def structured(self) -> float:
        """Whether all but the flattest blocks show the scene, and say nothing of the noise."""
        return between(self.unevenness, _ALL_STRUCTURE)


def character(luminance: Tiers, variance: float, rounding: float, in_the_dark: float) -> Character:
    """For an image on [0, 1]. ``variance`` is the tiers' unit, and ``rounding`` the variance that
    rounding alone causes. ``in_the_dark`` is the variance there, over that at the mean brightness.

    Bright fluorescence has a steep, uneven spectrum too. But its darks are quiet, where a camera's
    tone curve makes the noise strong.
    """
    top, _, *middle = rings([luminance])
    unevenness = float(np.exp(np.mean([np.log(ring.next / ring.flat) for ring in middle])))
    steep = between(middle[0].flat / top.flat, _STEEP_FALLS)
    faint = between(top.flat * variance / _EIGHT_BITS, _FAINT_TOPS)
    processed = steep * faint
    if rounding:
        processed = max(processed, between(top.flat * variance / rounding, _AT_ROUNDING))
    fluorescent = between(in_the_dark, _QUIET_DARKS) * between(unevenness, _UNEVEN_FLUORESCENCE)
    processed *= 1 - fluorescent
    textured = max(between(unevenness, _UNEVEN), fluorescent)
    return Character(processed, (steep - min(processed, steep)) * textured, unevenness)


def _unevenness(found: Sequence[Ring]) -> Array:
    """How much more the other blocks hold than the flattest, in each ring, as a share.

    It counts beyond that of the top rings, which is the noise's own. Once there is structure in a
    ring, there is in all coarser ones, however regular. And where the other blocks hold only a
    little more than the flattest, nothing is flat: a texture covers all.
    """
    following, whole = np.array([(r.next / r.flat, r.all / r.flat) for r in found]).T
    following = following / max(following[:_TOP_RINGS].mean(), 1) - 1
    whole = whole / max(whole[:_TOP_RINGS].mean(), 1) - 1
    excess = np.maximum(following, np.where(whole < 1, whole / 2, 0))
    return np.maximum(np.maximum.accumulate(excess), 0)


def _certain(ring: Ring, unevenness: float) -> float:
    """The power that is too even to be structure."""
    doubt = fitted.TEXTURE_SHARE * (unevenness + _CONFIDENCE * ring.error)
    return ring.flat * (1 - min(doubt, 1) ** 2)


def _is_empty(found: Sequence[Ring]) -> bool:
    """Whether all blocks are like the flattest at every scale, so that there is only noise.
    Resampling makes it stronger in some blocks, but by the same factor at all frequencies."""
    own = np.clip(
        np.mean([ring.all / ring.flat for ring in found[:_TOP_RINGS]]), 1, _MOST_RESAMPLED
    )
    return found[0].error < _MOST_EMPTY_ERROR and all(
        abs(np.log(ring.all / ring.flat / own)) < _EMPTY_WITHIN + _EMPTY_ERRORS * ring.error
        for ring in found
    )


def widened_if_empty(levels: Sequence[Tiers]) -> Sequence[Tiers]:
    """Where there is only noise, all blocks count as flat."""
    if not _is_empty(rings(levels)):
        return levels
    return [level._replace(flat=level.all, next=level.all) for level in levels]


def _without_faint_rises(powers: Sequence[float]) -> Array:
    rises = np.log(np.divide(powers, powers[0]))
    return powers[0] * np.exp(rises * np.clip(np.abs(rises) / _WHITE_RISE - 1, 0, 1))


def noise_profile(found: Sequence[Ring], kind: Character, is_colour: bool) -> Array:
    """The noise's power in each ring."""
    if _is_empty(found):
        return _without_faint_rises([ring.all for ring in found])
    powers = [ring.flat for ring in found[:_TOP_RINGS]]
    processed = kind.processed
    allowed = (fitted.CHROMA_RISE if is_colour else fitted.PROCESSED_RISE) ** processed
    resolved = len(_RING_EDGES) + 1 if is_colour else len(_RING_EDGES) - 1  # Chroma is subsampled.
    unevenness = _unevenness(found)
    is_correlated = powers[1] / powers[0] > 1 + _WHITE_RISE + 2 * _CONFIDENCE * found[1].error
    for k, ring in enumerate(found[_TOP_RINGS:], _TOP_RINGS):
        evenness = is_correlated * (1 - between(1 + unevenness[k - 1], _UNEVEN_RING))
        kept = max(fitted.SLOPE_KEPT, evenness * (1 - kind.filtered))
        rise = max(max(powers[-1] / powers[-2], 1) ** kept, allowed)
        certain = _certain(ring, unevenness[k]) * (1 - kind.filtered)
        plausible = powers[-1] * rise
        if k < resolved:
            plausible *= max(ring.flat / plausible, 1) ** processed
        bound = max(ring.flat, min(ring.flat * (1 + _CONFIDENCE * ring.error), powers[-1]))
        powers.append(min(max(plausible, certain), bound))
    return _without_faint_rises(powers)


def level_factor(found: Character, variance: float) -> float:
    """How much stronger the noise is than the ``variance`` that flat blocks show, on [0, 1].

    The more uneven processed noise is, the less they say of it, and the more a usual camera does.
    """
    boost = fitted.PROCESSED_BOOST**found.filtered
    pull = fitted.CAMERA_PULL * found.processed * between(found.unevenness, _UNEVEN_PROCESSED)
    pull *= 1 - found.structured
    usual = (fitted.USUAL_CAMERA**2 / (boost * variance)) ** min(pull, 1)
    share = _LEAST_IN_TEXTURE**found.texture * _LEAST_IN_STRUCTURE**found.structured
    return float(boost * usual * share)


def _smoothed(logs: Array, error: float) -> Array:
    """Without what the sampling ``error`` of each entry can explain."""
    down, across = (spectrum.cosine(n) for n in logs.shape)
    waves = down @ logs @ across.T
    gains = np.maximum(1 - (_CONFIDENCE * error) ** 2 / (waves**2 + 1e-30), 0)
    gains[0, 0] = 1
    return down.T @ (waves * gains) @ across


def _along(radius: Array, found: Sequence[Ring], values: Array) -> Array:
    """``values``, one a ring, at other radii."""
    radii = np.log([ring.radius for ring in found])
    return np.exp(np.interp(-np.log(np.maximum(radius, 1e-9)), -radii, np.log(values)))


def block_powers(
    finest: Tiers, found: Sequence[Ring], profile: Array, shape: tuple[int, ...]
) -> Array:
    """The noise's variance in each coefficient of a block. Where the flattest blocks hold mostly
    noise it has their shape, and elsewhere it is the same in all directions."""
    flat = np.array([ring.flat for ring in found])
    radius = np.maximum(finest.radius, 0.5 / max(shape))
    measured = np.maximum(finest.flat, _LEAST_POWER * finest.flat.max() + 1e-30)
    shape_logs = np.log(measured / _along(radius, found, flat))
    trust = np.minimum(_along(radius, found, profile / flat), 1) ** 2
    shape_logs = (trust * shape_logs).reshape(shape)
    for y, x in np.ndindex(min(shape[0], 2), 2):  # These hold the scene's slope as well.
        shape_logs[y, x] = min(shape_logs[y, x], shape_logs[2 * y, 2 * x]) if y or x else 0
    logs = _smoothed(shape_logs, (2 / finest.independent) ** 0.5)
    powers = np.exp(logs) * _along(radius, found, profile).reshape(shape)
    # Noise that lags along one axis is strong along all of the other, even where a scene hides it.
    beside = np.maximum(
        powers[-_TOP_WAVES:].mean(axis=0), powers[:, -_TOP_WAVES:].mean(axis=1, keepdims=True)
    )
    return np.maximum(powers, np.minimum(beside, measured.reshape(shape)))


def table(block: Array, found: Sequence[Ring], profile: Array) -> Array:
    """The spectrum, from a block's variances and, below what that resolves, the coarse rings."""
    lowest = 1 / max(block.shape)
    knots = spectrum.KNOTS / np.pi
    radius = np.hypot(knots[:, None] * (len(block) > 1), knots)
    coarse = _along(radius, found, profile) / _along(np.array(lowest / 2), found, profile)
    return spectrum.from_block(block) * np.where(radius < lowest / 2, coarse, 1)


def is_white(tables: Array) -> bool:
    """Whether all bands are flat, but for a few stray entries."""
    departures = np.abs(np.log(tables / spectrum.variances(tables)[:, None, None]))
    return bool(np.sqrt(np.mean(departures**2)) < _WHITE_WITHIN)
