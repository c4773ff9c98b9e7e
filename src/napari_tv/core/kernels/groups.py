"""Collaborative filtering of groups of square blocks, as in BM3D (Dabov et al. 2007).

A group is a stack of similar blocks of the noisy image. With T a separable transform of each block
and H the Haar transform along the stack, the kernel computes

    c = H T (blocks of the image),   p = H T (the same blocks of the pilot),
    estimate = T⁻¹ H⁻¹ (g · c),      weight = (v₀ + Σ g² v)^(−preference),

where v is the noise's variance in each coefficient and g(c, p, v) is the gain of ``Rule``. The
weight takes v for noise of level 1, and v₀ is that of the group's mean, which is mostly kept. Each
block's estimate is added to the output at the block's own place, with the group's weight.

``core.kernels.simd`` explains the vector operations. Arrays are flat float32, and a block is named
by the index of its first pixel.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    FLUSH,
    LANES,
    SHORT,
    absolute,
    full,
    inline,
    kernel,
    load,
    load_between,
    load_short,
    maximum,
    minimum,
    scratch,
    store,
    store_short,
    swap_float_mode,
    total,
    where_above,
)
from napari_tv.core.kernels.squares import add_transform, transform

MOST_MEMBERS = SHORT
_ROOT_HALF = np.float32(0.5**0.5)
_LEAST_VARIANCE = np.float32(1e-12)
_LEAST_FRACTION = np.float32(0.1)
"""Chosen: the least variance of a group's coefficient, over that in a single block. The table of
covariances is cut short, so a difference of covariances can come out too small."""
_LARGEST_SNR = np.float32(1e4)
"""Derived: beyond it the gain is 1 in float32, and the limit keeps its fourth power finite."""


class Rule(NamedTuple):
    """The gain of a coefficient c, whose pilot is p and whose noise has the variance v.

    With e = (data · c² + pilot · p²) / v and t = linear · e + e² + quartic · e⁴, it is t / (1 + t).
    ``preference`` is the exponent in the group's weight. All are float32.
    """

    data: Any
    pilot: Any
    linear: Any
    quartic: Any
    preference: Any


class Planes(NamedTuple):
    """What the kernel reads. Rows are ``pitch`` entries apart.

    ``image`` and ``pilot`` have ``layers`` planes, ``plane`` entries apart, and a block reaches
    through all of them. The other two arrays describe the block that starts at each pixel:
    ``variance`` is its noise's, and ``coarse``, unless empty, is another estimate of its first
    coefficient, toward which the group's mean is shrunk. Without one the mean is kept.
    """

    image: Array
    pilot: Array
    variance: Array
    coarse: Array
    layers: int
    plane: int
    pitch: int


class Basis(NamedTuple):
    """``forward`` and ``inverse`` are the ``squares.tables`` of T and of a windowed T⁻¹.

    ``covariance`` is ``(layers, lags, lags, coefficients)``: that of a coefficient's noise between
    two blocks that are so many rows and columns apart. Farther blocks count as independent, and the
    sign of a displacement is ignored. ``side`` has an entry for each row of a block: numba knows a
    tuple's length when it compiles, and so unrolls the loops.
    """

    forward: Array
    inverse: Array
    covariance: Array
    lags: int
    side: tuple[int, ...]


class _Scratch(NamedTuple):
    """For one group: c, p and v; the members' rows and columns; and the lists of ``_list_lags``."""

    values: Array
    pilots: Array
    variances: Array
    rows: Array
    columns: Array
    pair_lags: Array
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
    out: Array, start: int, source: Array, offset: int, pitch: int, members: Array, basis: Basis
) -> None:
    """H T of the blocks in the plane that begins at ``source[offset]``."""
    area = len(basis.side) * len(basis.side)
    for k in range(len(members)):
        transform(
            out, start + k * area, source, offset + members[k], pitch, basis.forward, basis.side
        )
    gap = np.intp(1)  # A literal would make numba compile the helper once more.
    while gap < len(members):
        _haar_level(out, start, len(members), gap, area)
        gap *= 2


@inline
def _list_lags(work: _Scratch, count: int, lags: int) -> None:
    """List the lags between the members that share noise, as indices into the covariances.

    Each node of the Haar tree gets the list for the pairs with one member in either of its halves.
    The lists follow each other in ``work.lags``, and ``work.ends`` holds the end of each.
    """
    rows, columns = load_short(work.rows, 0), load_short(work.columns, 0)
    for i in range(count):
        dy, dx = absolute(rows - work.rows[i]), absolute(columns - work.columns[i])
        lag = where_above(maximum(dy, dx), lags - 1, -1, dy * lags + dx)
        store_short(work.pair_lags, i * SHORT, lag)
    listed, node, gap = np.uintp(0), np.uintp(0), 1
    while gap < count:
        for first in range(0, count, 2 * gap):
            for i in range(first * SHORT, (first + gap) * SHORT, SHORT):
                for j in range(np.uintp(i + first + gap), np.uintp(i + first + 2 * gap)):
                    work.lags[listed] = entry = np.int32(work.pair_lags[j])
                    listed += np.uintp(entry >= 0)  # A branch here is mostly mispredicted.
            work.ends[node] = listed
            node += np.uintp(1)
        gap *= 2


@inline
def _noise_variances(work: _Scratch, count: int, basis: Basis, layer: int) -> None:
    """v for noise of level 1, in a group whose blocks may overlap (Mäkinen, Azzari and Foi 2020).

    Each node of the Haar tree adds the covariance between its halves to the variance of their sum,
    and subtracts it from that of their difference.
    """
    area, out, covariance = len(basis.side) * len(basis.side), work.variances, basis.covariance
    table, pair, node, gap = layer * basis.lags * basis.lags * area, 0, 0, 1
    for x in range(0, area, LANES):
        for member in range(count):
            single = load(covariance, table + x, area - x) + _LEAST_VARIANCE
            store(out, member * area + x, area - x, single)
    while gap < count:
        scale = np.float32(1 / gap)
        for first in range(0, count, 2 * gap):
            a, b, end = first * area, (first + gap) * area, work.ends[np.uintp(node)]
            for x in range(0, area, LANES):
                n, cross = area - x, full(out, 0)
                for k in range(pair, end):
                    cross += load(covariance, table + work.lags[np.uintp(k)] * area + x, n)
                mean = (load(out, a + x, n) + load(out, b + x, n)) * 0.5
                least = load(covariance, table + x, n) * _LEAST_FRACTION + _LEAST_VARIANCE
                store(out, a + x, n, maximum(mean + cross * scale, least))
                store(out, b + x, n, maximum(mean - cross * scale, least))
            pair, node = end, node + 1
        gap *= 2


@inline
def _shrink(work: _Scratch, start: int, size: int, rule: Rule, level: Any) -> Any:
    """Multiply each coefficient by its gain, under noise of the variance ``level``. Returns Σ g² v
    for a level of 1."""
    values, remaining = work.values, full(work.values, 0)
    of_data, of_pilot = rule.data / level, rule.pilot / level
    for i in range(0, size, LANES):
        n = size - i
        value, pilot = load(values, start + i, n), load(work.pilots, i, n)
        if n < LANES:  # The unused lanes get a variance of 1, so that nothing divides by 0.
            noise = load_between(work.variances, i, 0, n, 1)
        else:
            noise = load(work.variances, i, LANES)
        signal = value * value * of_data + pilot * pilot * of_pilot
        if rule.quartic == 0:  # The gain then takes one division, not two.
            signal = minimum(signal, noise * _LARGEST_SNR)
            passed = signal * (signal + noise * rule.linear)
            gain = passed / (passed + noise * noise)
        else:
            snr = minimum(signal / noise, _LARGEST_SNR)
            squared = snr * snr
            gain = 1 - 1 / (1 + snr * rule.linear + squared * (1 + squared * rule.quartic))
        store(values, start + i, n, value * gain)
        remaining += gain * gain * noise
    return total(remaining)


@kernel
def filter_groups(
    planes: Planes,
    groups: Array,
    sizes: Array,
    basis: Basis,
    rule: Rule,
    importance: float,
    sums: Array,
    weights: Array,
) -> None:
    """Filter the first ``sizes[g]`` blocks of each ``groups[g]``, a power of two or 0.

    Each weight is multiplied by ``importance``. The weighted estimates are added to ``sums``, which
    is laid out like the image. In the one plane ``weights``, a block's weight is added to its first
    pixel alone: the caller spreads it by the window.
    """
    mode = swap_float_mode(FLUSH)
    area, pitch = len(basis.side) * len(basis.side), planes.pitch
    work = _Scratch(
        scratch(sums, planes.layers * MOST_MEMBERS * area),
        scratch(sums, MOST_MEMBERS * area),
        scratch(sums, MOST_MEMBERS * area),
        scratch(sums, SHORT),
        scratch(sums, SHORT),
        scratch(sums, SHORT * SHORT),
        scratch(sums, SHORT * SHORT).view(np.int32),
        scratch(sums, SHORT).view(np.int32),
    )
    for g in range(len(groups)):
        members, count = groups[g, : sizes[g]], sizes[g]
        if count == 0:
            continue
        level = mean = remaining = np.float32(0)
        for k in range(count):
            at = np.uint32(members[k])
            work.rows[k], work.columns[k] = at // np.uint32(pitch), at % np.uint32(pitch)
            level += planes.variance[at]
            if len(planes.coarse):
                mean += planes.coarse[at]
        level = level / np.float32(count) + _LEAST_VARIANCE
        _list_lags(work, count, basis.lags)
        for layer in range(planes.layers):
            start, offset = layer * count * area, layer * planes.plane
            _analyse(work.values, start, planes.image, offset, pitch, members, basis)
            _analyse(work.pilots, np.intp(0), planes.pilot, offset, pitch, members, basis)
            _noise_variances(work, count, basis, layer)
            if layer == 0:
                mean = mean / np.sqrt(np.float32(count)) if len(planes.coarse) else work.values[0]
                remaining = work.variances[0]
                work.values[0] -= mean
                work.pilots[0] -= mean
            remaining += _shrink(work, start, count * area, rule, level)
            if layer == 0:
                work.values[0] += mean
            gap = count // 2
            while gap:
                _haar_level(work.values, start, count, gap, area)
                gap //= 2
        weight = np.float32(importance) * (remaining / basis.covariance[0]) ** -rule.preference
        for k in range(count):
            weights[np.uint32(members[k])] += weight
            for layer in range(planes.layers):
                to, start = layer * planes.plane + members[k], (layer * count + k) * area
                add_transform(
                    sums, to, pitch, work.values, start, basis.inverse, weight, basis.side
                )
    swap_float_mode(mode)
