"""Finding the blocks of a plane that resemble a reference block.

A candidate is ranked by one float32 key: its squared distance, with the number of its displacement
in the lowest bits. The best keys stay sorted in one vector, so that taking in another costs no
branch.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    add_product,
    full,
    inline,
    kernel,
    lanes_below,
    load,
    scratch,
    store,
)

MOST_MEMBERS = 32
STEP = 4
"""Between reference blocks, whose sides are multiples of it."""
OUTSIDE = 1e12
"""The value round a guide, which no block resembles. Derived: its square still fits float32."""

_DISPLACEMENT_MASK = (1 << 12) - 1
"""Derived: room for a radius of 31."""
_NEAREST = np.float32(1e-20)
"""Added to each distance, so that no key is denormal and the reference's, 0, stays first."""
_I32 = ir.IntType(32)


class Search(NamedTuple):
    """Reference blocks of ``side`` pixels lie on a grid of ``rows`` by ``columns``, from the index
    ``first`` on. Others are sought up to ``radius`` pixels away: the guide, whose rows are
    ``pitch`` apart, has that many pixels of ``OUTSIDE`` all round."""

    side: int
    first: int
    rows: int
    columns: int
    radius: int
    pitch: int


@intrinsic
def _insert(_: Any, keys: Any, distance: Any, displacement: Any) -> Any:
    """Put a candidate among the ``MOST_MEMBERS`` sorted ``keys``, and drop the last."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), MOST_MEMBERS)
        indices = ir.VectorType(_I32, MOST_MEMBERS)
        bits = builder.and_(builder.bitcast(args[1], _I32), _I32(~_DISPLACEMENT_MASK))
        key = builder.bitcast(builder.or_(bits, args[2]), ir.FloatType())
        blank = ir.Constant(vector, None)
        first = builder.insert_element(blank, key, _I32(0))
        new = builder.shuffle_vector(first, blank, ir.Constant(indices, [0] * MOST_MEMBERS))
        data = context.make_array(keys)(context, builder, args[0]).data
        pointer = builder.bitcast(data, vector.as_pointer())
        old = builder.load(pointer, align=4, typ=vector)
        up_a_lane = ir.Constant(indices, [MOST_MEMBERS, *range(MOST_MEMBERS - 1)])
        before = builder.shuffle_vector(old, blank, up_a_lane)
        larger = builder.select(builder.fcmp_ordered(">", before, new), before, new)
        merged = builder.select(builder.fcmp_ordered("<", larger, old), larger, old)
        builder.store(merged, pointer, align=4)
        return context.get_dummy_value()

    return types.none(keys, types.float32, types.int32), generate


@inline
def _band_distances(out: Array, at: int, guide: Array, band: int, search: Search) -> None:
    """From the STEP rows of a block that start at ``guide[band]``, to each displacement."""
    pitch, radius, span = search.pitch, search.radius, 2 * search.radius
    for dy in range(span + 1):
        for dx in range(0, span, LANES):
            n, start = span - dx, band + (dy - radius) * pitch + dx - radius
            a = b = c = d = full(guide, 0)
            for i in range(0, STEP * pitch, pitch):
                for j in range(i, i + search.side, 4):
                    e = load(guide, start + j, LANES) - guide[np.uintp(band + j)]
                    f = load(guide, start + j + 1, LANES) - guide[np.uintp(band + j + 1)]
                    g = load(guide, start + j + 2, LANES) - guide[np.uintp(band + j + 2)]
                    h = load(guide, start + j + 3, LANES) - guide[np.uintp(band + j + 3)]
                    a, b = add_product(a, e, e), add_product(b, f, f)
                    c, d = add_product(c, g, g), add_product(d, h, h)
            store(out, at + dy * span + dx, n, (a + b) + (c + d))


@inline
def _rank(keys: Array, bands: Array, line: Array, most: int, search: Search) -> None:
    """Near rows go first, since they soon tighten the limit."""
    radius, span = search.radius, 2 * search.radius
    size = (span + 1) * span
    for turn in range(span + 1):
        dy = radius + (turn + 1) // 2 if turn % 2 else radius - turn // 2
        for dx in range(0, span, LANES):
            n, distances = span - dx, full(bands, 0)
            for band in range(search.side // STEP):
                distances += load(bands, band * size + dy * span + dx, n)
            nearer = lanes_below(distances, keys[np.uintp(most - 1)], n)
            store(line, 0, LANES, distances)
            while nearer:
                lane = np.intp(trailing_zeros(nearer))
                nearer &= nearer - 1
                if dy != radius or dx + lane != radius:
                    _insert(keys, line[np.uintp(lane)] + _NEAREST, dy * span + dx + lane)


@kernel
def match(guide: Array, search: Search, groups: Array, sizes: Array) -> None:
    """Fill each ``groups[column, row]`` with the reference block and those nearest to it, and set
    ``sizes`` to the largest power of two of them that exist.

    ``guide`` must have LANES entries to spare at its end.
    """
    radius, span, most = search.radius, 2 * search.radius, groups.shape[2]
    size, count = (span + 1) * span, search.side // STEP
    bands, line = scratch(guide, count * size), scratch(guide, LANES)
    keys = scratch(guide, MOST_MEMBERS)[:MOST_MEMBERS]
    bits, limit = keys.view(np.uint32), np.float32(OUTSIDE * OUTSIDE / 4)
    for column in range(search.columns):
        for band in range(search.rows + count - 1):
            start = search.first + (band * search.pitch + column) * STEP
            _band_distances(bands, band % count * size, guide, start, search)
            row = band - count + 1
            if row < 0:
                continue
            for k in range(MOST_MEMBERS):
                keys[k] = limit
            keys[0] = 0
            _rank(keys, bands, line, most, search)
            found = most
            while keys[found - 1] >= limit:
                found //= 2
            sizes[column, row] = found
            groups[column, row, 0] = reference = search.first + (row * search.pitch + column) * STEP
            for k in range(1, found):
                dy, dx = divmod(np.uint32(bits[k] & _DISPLACEMENT_MASK), np.uint32(span))
                groups[column, row, k] = reference + (dy - radius) * search.pitch + dx - radius
