"""Collaborative filtering of groups of square blocks, as in BM3D (Dabov et al. 2007).

A group is a stack of similar blocks of the noisy image. With T a separable transform of each block
and H the Haar transform along the stack, the kernel computes

    c = H T (blocks of the image),   p = H T (the same blocks of the pilot),
    estimate = T⁻¹ H⁻¹ (g · c),      weight = (v₀ + Σ g² v)^(−preference),

where v is the noise's variance in each coefficient and g(c, p, v) is the gain of ``Rule``. The
weight takes v for noise of level 1, and v₀ is that of the group's mean, which is mostly kept. Each
block's estimate is added to the output at the block's own place, with the group's weight.

``overlaps`` computes v, and ``simd`` explains the vector operations. Arrays are flat float32, and a
block is named by the index of its first pixel.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.overlaps import (
    LEAST_VARIANCE,
    MOST_MEMBERS,
    Pairs,
    find_overlaps,
    noise_variances,
)
from napari_tv.core.kernels.simd import (
    FLUSH,
    SHORT,
    add_product,
    full,
    inline,
    kernel,
    load_short,
    minimum,
    scratch,
    store_all,
    swap_float_mode,
    total,
)
from napari_tv.core.kernels.squares import add_transform, transform

_ROOT_HALF = np.float32(0.5**0.5)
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
    """c, p and v of one group."""

    values: Array
    pilots: Array
    variances: Array


@inline
def _haar_level(values: Array, start: int, count: int, gap: int, area: int) -> None:
    """In place, between the members that are ``gap`` apart. It is its own inverse."""
    for member in range(0, count, 2 * gap):
        i, j = start + member * area, start + (member + gap) * area
        for x in range(0, area, SHORT):
            a, b = load_short(values, i + x) * _ROOT_HALF, load_short(values, j + x)
            store_all(values, i + x, add_product(a, b, _ROOT_HALF))
            store_all(values, j + x, add_product(a, b, -_ROOT_HALF))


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
def _shrink(work: _Scratch, start: int, size: int, rule: Rule, level: Any) -> Any:
    """Multiply each coefficient by its gain, under noise of the variance ``level``. Returns Σ g² v
    for a level of 1."""
    values, remaining = work.values, full(load_short(work.values, 0), 0)
    of_data, of_pilot = rule.data / level, rule.pilot / level
    for i in range(0, size, SHORT):
        value, pilot = load_short(values, start + i), load_short(work.pilots, i)
        noise = load_short(work.variances, i)
        signal = value * value * of_data + pilot * pilot * of_pilot
        if rule.quartic == 0:  # The gain then takes one division, not two.
            signal = minimum(signal, noise * _LARGEST_SNR)
            passed = signal * (signal + noise * rule.linear)
            gain = passed / (passed + noise * noise)
        else:
            snr = minimum(signal / noise, _LARGEST_SNR)
            squared = snr * snr
            gain = 1 - 1 / (1 + snr * rule.linear + squared * (1 + squared * rule.quartic))
        store_all(values, start + i, value * gain)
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
    size = MOST_MEMBERS * area
    work = _Scratch(scratch(sums, planes.layers * size), scratch(sums, size), scratch(sums, size))
    pairs = Pairs(
        scratch(sums, MOST_MEMBERS),
        scratch(sums, MOST_MEMBERS),
        scratch(sums, MOST_MEMBERS * MOST_MEMBERS),
        scratch(sums, MOST_MEMBERS).view(np.int64),
        scratch(sums, size),
    )
    for g in range(len(groups)):
        members, count = groups[g, : sizes[g]], sizes[g]
        if count == 0:
            continue
        level = mean = remaining = np.float32(0)
        for k in range(count):
            at = np.uint32(members[k])
            pairs.rows[k], pairs.columns[k] = at // np.uint32(pitch), at % np.uint32(pitch)
            level += planes.variance[at]
            if len(planes.coarse):
                mean += planes.coarse[at]
        level = level / np.float32(count) + LEAST_VARIANCE
        find_overlaps(pairs, count, basis.lags)
        for layer in range(planes.layers):
            start, offset = layer * count * area, layer * planes.plane
            _analyse(work.values, start, planes.image, offset, pitch, members, basis)
            _analyse(work.pilots, np.intp(0), planes.pilot, offset, pitch, members, basis)
            table = layer * basis.lags * basis.lags * area
            noise_variances(work.variances, pairs, count, basis.covariance, table, basis.side)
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
