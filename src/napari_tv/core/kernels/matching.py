"""Finding the blocks of a plane that resemble a reference block.

Distances are summed over cells of STEP by STEP pixels, once for all the blocks that hold a cell: a
small block is one cell, and a large one four.

A candidate is ranked by one float32 key: its squared distance, with the number of its displacement
in the lowest bits. The displacements are dealt out to classes, and only the best of each class is
ranked. That misses about one of the sixteen nearest, and takes no branch.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    add_product,
    full,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    scratch,
    shift_in,
    store,
)

STEP = 4
"""Between reference blocks."""
OUTSIDE = 1e12
"""The value round a guide, which no block resembles. Derived: its square still fits float32."""

_FAR = np.float32(OUTSIDE * OUTSIDE / 4)
_FAR_BITS = np.float32(_FAR / 2).view(np.uint32)
_DISPLACEMENT_MASK = (1 << 12) - 1
"""Derived: room for a radius of 29."""
_NEAREST = np.float32(1e-20)
"""Added to each distance, so that no key is denormal and the reference's, 0, stays first."""
_CLASSES, _GAP = 64, 7
"""Derived: with this gap between rows of displacements, those of a class lie 5 pixels apart or
more, for a radius of 8 or 16."""


class Search(NamedTuple):
    """Large reference blocks lie on a grid of ``rows`` by ``columns``, from the index ``first`` on.
    Others are sought up to ``radius`` pixels away: the guide, whose rows are ``pitch`` apart, has
    that many pixels of ``OUTSIDE`` all round."""

    first: int
    rows: int
    columns: int
    radius: int
    pitch: int


class Groups(NamedTuple):
    """``members`` is ``(columns, rows, most)``, with at most 16 in a group. A group is sought where
    its entry of ``sizes`` is not 0."""

    members: Array
    sizes: Array


@intrinsic
def _tagged(_: Any, distances: Any, tags: Any) -> Any:
    """The distances with their lowest bits replaced by those of ``tags``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), LANES)
        bits, tag_bits = (builder.bitcast(arg, integers) for arg in args)
        high = builder.and_(bits, ir.Constant(integers, [~_DISPLACEMENT_MASK] * LANES))
        return builder.bitcast(builder.or_(high, tag_bits), args[0].type)

    return distances(distances, tags), generate


@inline
def _cell_distances(out: Array, at: int, guide: Array, cell: int, search: Search) -> None:
    """From the cell that starts at ``guide[cell]``, to each displacement but none."""
    pitch, radius, span = search.pitch, search.radius, 2 * search.radius
    for dy in range(span + 1):
        for dx in range(0, span, LANES):
            start = cell + (dy - radius) * pitch + dx - radius
            a = b = full(guide, 0)
            for row in range(STEP):
                for column in range(0, STEP, 2):
                    j = row * pitch + column
                    e = load(guide, start + j, LANES) - guide[np.uintp(cell + j)]
                    f = load(guide, start + j + 1, LANES) - guide[np.uintp(cell + j + 1)]
                    a, b = add_product(a, e, e), add_product(b, f, f)
            store(out, at + dy * (span + _GAP) + dx, span - dx, a + b + _NEAREST)
    out[at + radius * (span + _GAP) + radius] = _FAR


@inline
def _rank(keys: Array, cells: Array, starts: Any, tags: Array, size: int) -> None:
    """Leave the best keys in order, for the block that is made of the cells at ``starts``."""
    for first in range(0, _CLASSES, LANES):
        best = full(keys, _FAR)
        for i in range(first, size, _CLASSES):
            distances = load(cells, starts[0] + i, LANES)
            for k in range(1, len(starts)):
                distances += load(cells, starts[k] + i, LANES)
            best = minimum(best, _tagged(distances, load(tags, i, LANES)))
        store(keys, first, LANES, best)
    ranked = shift_in(full(keys, _FAR), 0)
    for k in range(_CLASSES):
        ranked = minimum(ranked, maximum(shift_in(ranked, 0), keys[k]))
    store(keys, 0, LANES, ranked)


@inline
def _record(out: Groups, column: int, row: int, bits: Array, moves: Array, search: Search) -> None:
    """The largest power of two of the ranked blocks that lie in the image."""
    found = out.members.shape[2]
    while bits[found - 1] >= _FAR_BITS:
        found //= 2
    out.sizes[column, row] = found
    out.members[column, row, 0] = reference = search.first + (row * search.pitch + column) * STEP
    for k in range(1, found):
        out.members[column, row, k] = reference + moves[bits[k] & _DISPLACEMENT_MASK]


@kernel
def match(guide: Array, search: Search, large: Groups, small: Groups) -> None:
    """Fill each group with its reference block and those nearest to it. The grid of small blocks
    has a row and a column more than that of the large ones.

    ``guide`` must have LANES entries to spare at its end.
    """
    radius, stride = search.radius, 2 * search.radius + _GAP
    size = -(-(2 * radius + 1) * stride // _CLASSES) * _CLASSES
    tags, keys = scratch(guide, size)[:size], scratch(guide, _CLASSES)[:_CLASSES]
    numbers, bits, moves = tags.view(np.int32), keys.view(np.uint32), np.empty(size, np.int32)
    for k in range(size):
        numbers[k], moves[k] = k, (k // stride - radius) * search.pitch + k % stride - radius
    cells = scratch(guide, 2 * (search.rows + 1) * size)
    for i in range(len(cells)):
        cells[i] = _FAR
    for column in range(search.columns + 1):
        for row in range(search.rows + 1):
            here, left = (2 * row + column % 2) * size, (2 * row + 1 - column % 2) * size
            start = search.first + (row * search.pitch + column) * STEP
            _cell_distances(cells, here, guide, start, search)
            if small.sizes[column, row]:
                _rank(keys, cells, (here,), tags, size)
                _record(small, column, row, bits, moves, search)
            if row and column and large.sizes[column - 1, row - 1]:
                _rank(keys, cells, (here, left, here - 2 * size, left - 2 * size), tags, size)
                _record(large, column - 1, row - 1, bits, moves, search)
