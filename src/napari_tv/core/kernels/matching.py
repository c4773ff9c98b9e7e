"""Block matching: finding the blocks of a plane that resemble a reference block.

The distance between two blocks is the sum of their squared differences. It is summed over cells of
STEP by STEP pixels, once for all the blocks that hold a cell: a small block is one cell, and a
large one is four.

A candidate is ranked by one float32 key: its distance, with the number of its displacement in the
lowest bits. The displacements are dealt out to 64 classes, and only the best of each class is
sorted. That misses about one of the sixteen nearest blocks, and takes no branch.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    SHORT,
    add_product,
    emit_shuffle,
    full,
    inline,
    kernel,
    load_short,
    minimum,
    scratch,
    store_all,
)

STEP = 4
"""Between reference blocks. The kernel is written out for this value."""
OUTSIDE = 1e12
"""The value round the *guide*, the plane that is matched, which no block resembles. Derived: its
square still fits float32."""

_FAR = np.float32(OUTSIDE * OUTSIDE / 4)
"""The distance of a block that is no candidate. One that touches the frame is farther still."""
_FAR_BITS = np.float32(_FAR / 2).view(np.uint32)
"""A key from here on belongs to no block of the image, whatever its lowest bits."""
_DISPLACEMENT_MASK = (1 << 12) - 1
"""Derived: room for a radius of 24. A larger one needs more bits."""
_NEAREST = np.float32(1e-20)
"""Added to each distance, so that no key is denormal and the reference's, 0, stays first."""
_CLASSES, _GAP = 4 * SHORT, 7
"""Displacements are numbered row by row, with _GAP unused numbers after each row, and a class is a
number modulo _CLASSES. Derived: with this gap, the displacements of a class lie 5 pixels apart or
more, for a radius of 8 or 16."""
_INTEGERS = ir.VectorType(ir.IntType(32), SHORT)


class Search(NamedTuple):
    """Large reference blocks lie on a grid of ``rows`` by ``columns``, from the index ``first`` on.
    Others are sought up to ``radius`` pixels away, which is 8, 16 or 24; to the right it is one
    pixel less. The guide, whose rows are ``pitch`` apart, has that many pixels of ``OUTSIDE`` all
    round."""

    first: int
    rows: int
    columns: int
    radius: int
    pitch: int


class Groups(NamedTuple):
    """``members`` is ``(columns, rows, most)``, where ``most`` is a power of two up to 16. A group
    is sought where its entry of ``sizes`` is not 0, and that entry then becomes its number of
    members."""

    members: Array
    sizes: Array


@intrinsic
def _tagged(_: Any, distances: Any, tags: Any) -> Any:
    """The distances with their lowest bits replaced by those of ``tags``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits, tag_bits = (builder.bitcast(arg, _INTEGERS) for arg in args)
        high = builder.and_(bits, ir.Constant(_INTEGERS, [~_DISPLACEMENT_MASK] * SHORT))
        return builder.bitcast(builder.or_(high, tag_bits), args[0].type)

    return distances(distances, tags), generate


@intrinsic
def _smallest(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The 16 smallest of the keys in four short vectors, in order, by Batcher's bitonic network.
    Keys are not negative, so they compare as their bits do."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def ordered(first: Any, second: Any) -> tuple[Any, Any]:
            is_less = builder.icmp_signed("<", first, second)
            return builder.select(is_less, first, second), builder.select(is_less, second, first)

        def partners(keys: Any, flipped_bits: int) -> Any:
            return emit_shuffle(builder, keys, keys, [k ^ flipped_bits for k in range(SHORT)])

        def exchanged(keys: Any, *stages: int) -> Any:
            """At each stage, the earlier of two partner lanes takes the smaller key."""
            for flipped_bits in stages:
                lanes = [k + SHORT * (k > k ^ flipped_bits) for k in range(SHORT)]
                keys = emit_shuffle(builder, *ordered(keys, partners(keys, flipped_bits)), lanes)
            return keys

        def merged(first: Any, second: Any) -> Any:
            return exchanged(ordered(first, partners(second, SHORT - 1))[0], 8, 4, 2, 1)

        # These stages sort 2, 4, 8 and then all 16 lanes.
        runs = [
            exchanged(builder.bitcast(arg, _INTEGERS), 1, 3, 1, 7, 2, 1, 15, 4, 2, 1)
            for arg in args
        ]
        return builder.bitcast(merged(merged(*runs[:2]), merged(*runs[2:])), args[0].type)

    return a(a, a, a, a), generate


@inline
def _plus_row(distances: Any, shifts: Any, row: Any) -> Any:
    """Add the squared differences between the four pixels in a ``row`` of a cell and those of the
    candidates, whose k-th pixels are ``shifts[k]``."""
    for k in range(STEP):
        difference = shifts[k] - row[k]
        distances = add_product(distances, difference, difference)
    return distances


@inline
def _row(guide: Array, first: int) -> Any:
    i = np.uintp(first)
    return guide[i], guide[i + np.uintp(1)], guide[i + np.uintp(2)], guide[i + np.uintp(3)]


@inline
def _cell_distances(out: Array, at: int, guide: Array, cell: int, search: Search) -> None:
    """From the cell that starts at ``guide[cell]`` to each displaced one, but not to itself.

    A row of the guide is the last row of one candidate, the third of the next, and so on. So it is
    loaded once, and added to the sums of those four.
    """
    pitch, stride = search.pitch, 2 * search.radius + _GAP
    first, second = _row(guide, cell), _row(guide, cell + pitch)
    third, last = _row(guide, cell + 2 * pitch), _row(guide, cell + 3 * pitch)
    for x in range(0, 2 * search.radius, SHORT):
        no_row = one_row = two_rows = three_rows = full(load_short(guide, cell), _NEAREST)
        for y in range(2 * search.radius + STEP):
            i = cell + (y - search.radius) * pitch + x - search.radius
            shifts = (
                load_short(guide, i),
                load_short(guide, i + 1),
                load_short(guide, i + 2),
                load_short(guide, i + 3),
            )
            whole = _plus_row(three_rows, shifts, last)
            three_rows = _plus_row(two_rows, shifts, third)
            two_rows = _plus_row(one_row, shifts, second)
            one_row = _plus_row(no_row, shifts, first)
            # The first three sums are incomplete, and the fourth overwrites them.
            store_all(out, at + max(y - STEP + 1, 0) * stride + x, whole)
    out[at + search.radius * stride + search.radius] = _FAR


@inline
def _best_of_classes(cells: Array, starts: Any, tags: Array, first: int) -> Any:
    """The keys of 16 classes, for the block that is made of the cells at ``starts``."""
    best = full(load_short(tags, 0), _FAR)
    for i in range(first, len(tags), _CLASSES):
        distances = load_short(cells, starts[0] + i)
        for k in range(1, len(starts)):
            distances += load_short(cells, starts[k] + i)
        best = minimum(best, _tagged(distances, load_short(tags, i)))
    return best


@inline
def _record(out: Groups, column: int, row: int, keys: Array, moves: Array, search: Search) -> None:
    """Sort the classes' keys, and keep the nearest blocks. The group is halved until none of its
    blocks touches the frame."""
    best = _smallest(
        load_short(keys, 0),
        load_short(keys, SHORT),
        load_short(keys, 2 * SHORT),
        load_short(keys, 3 * SHORT),
    )
    store_all(keys, 1, best)
    keys[0] = 0  # The reference block itself.
    bits, count = keys.view(np.uint32), out.members.shape[2]
    while bits[count - 1] >= _FAR_BITS:
        count //= 2
    out.sizes[column, row] = count
    out.members[column, row, 0] = reference = search.first + (row * search.pitch + column) * STEP
    for k in range(1, count):
        out.members[column, row, k] = reference + moves[bits[k] & _DISPLACEMENT_MASK]


@kernel
def match(guide: Array, search: Search, large: Groups, small: Groups) -> None:
    """Fill each group with its reference block and those nearest to it. The grid of small blocks
    has a row and a column more than that of the large ones."""
    stride = 2 * search.radius + _GAP
    size = -(-(2 * search.radius + 1) * stride // _CLASSES) * _CLASSES
    tags, keys = scratch(guide, size)[:size], scratch(guide, _CLASSES)
    numbers, moves = tags.view(np.int32), scratch(guide, size).view(np.int32)
    for k in range(size):
        numbers[k] = k
        moves[k] = (k // stride - search.radius) * search.pitch + k % stride - search.radius
    cells = scratch(guide, 2 * (search.rows + 1) * size)  # Of this column and the one before.
    for i in range(len(cells)):
        cells[i] = _FAR
    for column in range(search.columns + 1):
        for row in range(search.rows + 1):
            here, left = (2 * row + column % 2) * size, (2 * row + 1 - column % 2) * size
            start = search.first + (row * search.pitch + column) * STEP
            _cell_distances(cells, here, guide, start, search)
            if small.sizes[column, row]:
                for first in range(0, _CLASSES, SHORT):
                    store_all(keys, first, _best_of_classes(cells, (here,), tags, first))
                _record(small, column, row, keys, moves, search)
            if row and column and large.sizes[column - 1, row - 1]:
                four = (here, left, here - 2 * size, left - 2 * size)
                for first in range(0, _CLASSES, SHORT):
                    store_all(keys, first, _best_of_classes(cells, four, tags, first))
                _record(large, column - 1, row - 1, keys, moves, search)
