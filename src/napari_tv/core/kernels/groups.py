"""Shrinkage of groups of square blocks (Dabov, Foi, Katkovnik and Egiazarian 2007).

Each block of a group is taken to a separable basis, and the group to the Haar basis along its
members. Coefficients are weighted by how far they stand out of the noise, and the estimates are
added up, each in inverse proportion to the noise left in it. A group may be a single block. Arrays
are flat float32, and a block is named by the index of its first pixel.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    FLUSH,
    LANES,
    full,
    inline,
    kernel,
    load,
    load_between,
    maximum,
    minimum,
    scratch,
    store,
    swap_float_mode,
    total,
)
from napari_tv.core.kernels.squares import add_scaled, transform

_ROOT_HALF = np.float32(0.5**0.5)
_LEAST_POWER = 1e-12
_LEAST_SHARE = 0.1
"""Chosen: of a single block's noise. The table of covariances is cut short, so that their
differences can come out too small."""
_LARGEST_SNR = 1e4
"""Derived: beyond it the gain is 1 in float32, and its fourth power would soon overflow."""


class Rule(NamedTuple):
    """In units of its noise, a coefficient's signal power is e = own · coefficient² + pilot ·
    pilot's². Its gain is t / (1 + t), with t = linear · e + e² + quartic · e⁴. A group's weight is
    the noise left in it to the power of minus ``preference``."""

    own: Any
    pilot: Any
    linear: Any
    quartic: Any
    preference: Any


class Planes(NamedTuple):
    """``image`` and ``pilot`` have ``layers`` planes, ``plane`` entries apart, and a block reaches
    through all. For the block that starts at each pixel, ``variance`` is its noise's, and ``base``,
    unless empty, a coarser estimate of its first coefficient."""

    image: Array
    pilot: Array
    variance: Array
    base: Array
    layers: int
    plane: int
    pitch: int


class Basis(NamedTuple):
    """A block X has the coefficients down · X · across, and these give back window ∘ X through
    ``back_down`` and ``back_across``.

    ``covariance`` is ``(layers, lags, lags, coefficients)``: that of a coefficient's noise, between
    two blocks that are so many rows and columns apart. Farther blocks count as independent.
    """

    down: Array
    across: Array
    back_down: Array
    back_across: Array
    window: Array
    covariance: Array
    lags: int
    side: tuple[int, ...]


class Estimates(NamedTuple):
    """Weighted ``sums`` in the form of the planes' image, and one plane of their ``weights``."""

    sums: Array
    weights: Array


class _Scratch(NamedTuple):
    values: Array
    guides: Array
    powers: Array
    block: Array
    rows: Array
    columns: Array
    lags: Array
    ends: Array


@inline
def _haar_level(values: Array, start: int, count: int, gap: int, area: int) -> None:
    """In place, between the members that are ``gap`` apart. It is its own inverse."""
    for member in range(0, count, 2 * gap):
        i, j = start + member * area, start + (member + gap) * area
        for x in range(0, area, LANES):
            a, b = load(values, i + x, area - x), load(values, j + x, area - x)
            store(values, i + x, area - x, (a + b) * _ROOT_HALF)
            store(values, j + x, area - x, (a - b) * _ROOT_HALF)


@inline
def _analyse(
    out: Array, start: int, source: Array, layer: int, pitch: int, members: Array, basis: Basis
) -> None:
    area = len(basis.side) * len(basis.side)
    for k in range(len(members)):
        at = start + k * area
        transform(out, at, source, layer + members[k], pitch, basis.down, basis.across, basis.side)
    gap = 1
    while gap < len(members):
        _haar_level(out, start, len(members), gap, area)
        gap *= 2


@inline
def _near_pairs(work: _Scratch, count: int, lags: int) -> None:
    """List the lags between blocks that share noise: for each node of the Haar tree in turn, those
    between its two halves. Each list ends where ``ends`` says."""
    rows, columns, listed, node, gap = work.rows, work.columns, np.uintp(0), np.uintp(0), 1
    while gap < count:
        for first in range(0, count, 2 * gap):
            for i in range(np.uintp(first), np.uintp(first + gap)):
                for j in range(np.uintp(first + gap), np.uintp(first + 2 * gap)):
                    dy, dx = abs(rows[i] - rows[j]), abs(columns[i] - columns[j])
                    work.lags[listed] = dy * lags + dx
                    listed += np.uintp(max(dy, dx) < lags)  # A branch here is mostly mispredicted.
            work.ends[node] = listed
            node += np.uintp(1)
        gap *= 2


@inline
def _noise_powers(work: _Scratch, count: int, basis: Basis, layer: int) -> None:
    """The noise's variance in each coefficient of a group, whose blocks may overlap (Mäkinen,
    Azzari and Foi 2020). Each node of the Haar tree adds the covariance between its halves to
    their sum, and takes it from their difference."""
    area, powers, covariance = len(basis.side) * len(basis.side), work.powers, basis.covariance
    table, pair, node, gap = layer * basis.lags * basis.lags * area, 0, 0, 1
    for x in range(0, area, LANES):
        for member in range(count):
            own = load(covariance, table + x, area - x) + _LEAST_POWER
            store(powers, member * area + x, area - x, own)
    while gap < count:
        share = np.float32(1 / gap)
        for first in range(0, count, 2 * gap):
            a, b, end = first * area, (first + gap) * area, work.ends[np.uintp(node)]
            for x in range(0, area, LANES):
                n, cross = area - x, full(powers, 0)
                for k in range(pair, end):
                    cross += load(covariance, table + work.lags[np.uintp(k)] * area + x, n)
                mean = (load(powers, a + x, n) + load(powers, b + x, n)) * 0.5
                least = load(covariance, table + x, n) * _LEAST_SHARE + _LEAST_POWER
                store(powers, a + x, n, maximum(mean + cross * share, least))
                store(powers, b + x, n, maximum(mean - cross * share, least))
            pair, node = end, node + 1
        gap *= 2


@inline
def _gain(signal: Any, noise: Any, rule: Rule) -> Any:
    if rule.quartic == 0:  # One division then does.
        signal = minimum(signal, noise * _LARGEST_SNR)
        passed = signal * (signal + noise * rule.linear)
        return passed / (passed + noise * noise)
    snr = minimum(signal / noise, _LARGEST_SNR)
    squared = snr * snr
    return 1 - 1 / (1 + snr * rule.linear + squared * (1 + squared * rule.quartic))


@inline
def _shrink(values: Array, start: int, guides: Array, powers: Array, size: int, rule: Rule) -> Any:
    """Multiply each coefficient by its gain. Returns the noise's share that is left."""
    left = full(values, 0)
    for i in range(0, size, LANES):
        n = size - i
        value, guide = load(values, start + i, n), load(guides, i, n)
        power = load_between(powers, i, 0, n, 1) if n < LANES else load(powers, i, LANES)
        gain = _gain(value * value * rule.own + guide * guide * rule.pilot, power, rule)
        store(values, start + i, n, value * gain)
        left += gain * gain * power
    return total(left)


@inline
def _filter_group(planes: Planes, members: Array, basis: Basis, rule: Rule, work: _Scratch) -> Any:
    """Leave the shrunk coefficients of each block in ``work.values``, and return the weight."""
    count, area = len(members), len(basis.side) * len(basis.side)
    variance = left = np.float32(0)
    for k in range(count):
        work.rows[k], work.columns[k] = divmod(np.uint32(members[k]), np.uint32(planes.pitch))
        variance += planes.variance[members[k]] / np.float32(count)
    scaled = Rule(rule.own / variance, rule.pilot / variance, rule.linear, rule.quartic, 0)
    _near_pairs(work, count, basis.lags)
    for layer in range(planes.layers):
        start, offset = layer * count * area, layer * planes.plane
        _analyse(work.values, start, planes.image, offset, planes.pitch, members, basis)
        _analyse(work.guides, 0, planes.pilot, offset, planes.pitch, members, basis)
        _noise_powers(work, count, basis, layer)
        mean = work.values[0]
        if layer == 0 and len(planes.base):
            mean = np.float32(0)
            for member in members:
                mean += planes.base[member] / np.sqrt(np.float32(count))
        if layer == 0:
            left = work.powers[0]
            work.values[0] -= mean
            work.guides[0] -= mean
        left += _shrink(work.values, start, work.guides, work.powers, count * area, scaled)
        if layer == 0:
            work.values[0] += mean
        gap = count // 2
        while gap:
            _haar_level(work.values, start, count, gap, area)
            gap //= 2
    return (left / basis.covariance[0]) ** -rule.preference


@inline
def _add_group(
    planes: Planes, members: Array, basis: Basis, weight: Any, work: _Scratch, out: Estimates
) -> None:
    side, block = basis.side, work.block
    for k in range(len(members)):
        add_scaled(out.weights, members[k], planes.pitch, basis.window, weight, side)
        for layer in range(planes.layers):
            start = (layer * len(members) + k) * len(side) * len(side)
            transform(
                block, 0, work.values, start, len(side), basis.back_down, basis.back_across, side
            )
            add_scaled(
                out.sums, layer * planes.plane + members[k], planes.pitch, block, weight, side
            )


@kernel
def filter_groups(
    planes: Planes,
    groups: Array,
    sizes: Array,
    basis: Basis,
    rule: Rule,
    share: float,
    out: Estimates,
) -> None:
    """Add the estimates of the first ``sizes[g]`` blocks of each ``groups[g]``, a power of two or
    0, to ``out``, where they count for ``share``. A group's mean is shrunk toward the base, or else
    kept."""
    mode = swap_float_mode(FLUSH)
    most, area = groups.shape[1], len(basis.side) * len(basis.side)
    work = _Scratch(
        scratch(out.sums, planes.layers * most * area),
        scratch(out.sums, most * area),
        scratch(out.sums, most * area),
        scratch(out.sums, area),
        np.empty(most, np.int32),
        np.empty(most, np.int32),
        np.empty(most * most, np.int32),
        np.empty(most, np.intp),
    )
    for g in range(len(groups)):
        members = groups[g, : sizes[g]]
        if len(members):
            weight = _filter_group(planes, members, basis, rule, work)
            _add_group(planes, members, basis, np.float32(share * weight), work, out)
    swap_float_mode(mode)
