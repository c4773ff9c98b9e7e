"""The noise variance of a group's coefficients, where its blocks share noise.

Blocks that overlap, or that lie near each other in correlated noise, are not independent (Mäkinen,
Azzari and Foi 2020). The Haar transform along a group is a binary tree over its members. Each
*node* joins two halves of g members each into their sum and their difference, whose variances are

    (v₁ + v₂) / 2  ±  Σ C(i, j) / g.

Here v₁ and v₂ are the variances of the two halves' own sums, and C(i, j) is the covariance of a
coefficient between member i of one half and member j of the other. It is looked up by the
displacement between the two blocks, their *lag*, whose signs are ignored because the noise's
spectrum is even along each axis. A node is numbered by the first member of its second half, which
is where its difference is stored.

A set of pairs (j, i) is held as the bits number 16 j + i of four 64-bit *words*.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    SHORT,
    absolute,
    full,
    inline,
    lanes_above,
    load_short,
    maximum,
    store_all,
)
from napari_tv.core.kernels.squares import load_block

MOST_MEMBERS = SHORT
"""The 16 members' rows, or their columns, fill one short vector."""
LEAST_VARIANCE = np.float32(1e-12)
"""It only keeps a division defined."""
_LEAST_FRACTION = np.float32(0.1)
"""Chosen: the least variance of a group's coefficient, as a fraction of that in one block. The
table of covariances is cut short, so a difference of covariances can come out too small."""
_MEMBERS_A_WORD = 64 // MOST_MEMBERS


def _pairs_across(node: int) -> Array:
    """The set of the pairs that have one member in either half of a node."""
    half, pairs = node & -node, np.zeros((MOST_MEMBERS, MOST_MEMBERS), bool)
    pairs[node : node + half, node - half : node] = True
    return np.packbits(pairs, bitorder="little").view("<i8")


_PAIRS_ACROSS = np.array([_pairs_across(node) for node in range(MOST_MEMBERS)])


class Pairs(NamedTuple):
    """The work space for one group. The caller sets the members' ``rows`` and ``columns``.

    ``lags`` holds each pair's index in the table of covariances, ``near`` is the set of the pairs
    that share noise, and ``across`` holds Σ C(i, j) for each node and coefficient.
    """

    rows: Array
    columns: Array
    lags: Array
    near: Array
    across: Array


@inline
def find_overlaps(pairs: Pairs, count: int, reach: int) -> None:
    """Fill ``pairs.lags`` and ``pairs.near``, for a table of ``reach`` by ``reach`` lags."""
    rows, columns = load_short(pairs.rows, 0), load_short(pairs.columns, 0)
    for first in range(0, count, _MEMBERS_A_WORD):
        are_apart = 0
        for k in range(_MEMBERS_A_WORD):
            j = np.uintp(first + k)
            dy, dx = absolute(rows - pairs.rows[j]), absolute(columns - pairs.columns[j])
            store_all(pairs.lags, j * MOST_MEMBERS, dy * reach + dx)
            are_apart |= lanes_above(maximum(dy, dx), reach - 1) << k * MOST_MEMBERS
        pairs.near[first // _MEMBERS_A_WORD] = ~are_apart


@inline
def noise_variances(
    out: Array, pairs: Pairs, count: int, covariance: Array, start: int, side: tuple[int, ...]
) -> None:
    """Write the variance of each coefficient of a group, whose ``count`` is a power of two. From
    ``covariance[start]`` on there is an entry for each lag and coefficient."""
    area = len(side) * len(side)
    for node in range(1, count):
        summed = full(load_block(covariance, start, side), 0)  # Zeros, of a block's size.
        last_member = node | (node - 1)
        for word in range(node // _MEMBERS_A_WORD, last_member // _MEMBERS_A_WORD + 1):
            bits = pairs.near[np.uintp(word)] & _PAIRS_ACROSS[np.uintp(node), np.uintp(word)]
            while bits:
                lag = np.int32(pairs.lags[np.uintp(64 * word + trailing_zeros(bits))])
                summed += load_block(covariance, start + lag * area, side)
                bits &= bits - 1
        store_all(pairs.across, node * area, summed)
    for x in range(0, area, SHORT):
        single = load_short(covariance, start + x) + LEAST_VARIANCE
        least, half, per_member = single * _LEAST_FRACTION, 1, np.float32(1)
        store_all(out, x, single)
        while half < count:
            first = x
            while first < count * area:
                second, mean = first + half * area, single
                if half > 1:
                    mean = (load_short(out, first) + load_short(out, second)) * 0.5
                across = load_short(pairs.across, second) * per_member
                store_all(out, first, maximum(mean + across, least))
                store_all(out, second, maximum(mean - across, least))
                first = second + half * area
            half, per_member = 2 * half, per_member * np.float32(0.5)
