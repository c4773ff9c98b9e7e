"""One row of a tabulated stencil, for the kernels to inline: see ``differences.Operator``.

A table is ``(starts, places, coefficients)``: output m sums the terms ``starts[m]`` to
``starts[m + 1]``, a multiple of four, each with a place (source, dz, dy, dx). A shape is
``(S, Z, Y, X)``. A row is worked on in several short loops through scratch lines, which stay in
the first cache: one loop that read the table at each step would take twice as long.
"""

from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.simd import LANES, full, inline, load, store


@inline
def wrap(index: int, size: int) -> int:
    return index + size if index < 0 else index - size if index >= size else index


@inline
def locate(table: Any, shape: Any, z: int, y: int, rows: Array) -> int:
    """Fill ``rows`` with where each term's row starts, and return where this row does."""
    samples, depth, height, width = shape
    places = table[1]
    for t in range(len(table[2])):
        plane = places[t, 0] * samples * depth + wrap(z + places[t, 1], depth)
        rows[t] = (plane * height + wrap(y + places[t, 2], height)) * width
    return (z * height + y) * width


@inline
def combine(
    line: Array, source: Array, table: Any, rows: Array, m: int, base: int, width: int
) -> None:
    """line ← output m, for the sample that starts at ``base``.

    Vectors run over the row's ends, where the array allows it. The ends are then put right.
    """
    starts, places, coefficients = table
    first, stop = 1, width - 1
    for t in range(starts[m], starts[m + 1], 4):
        a, b = base + rows[t] + places[t, 3], base + rows[t + 1] + places[t + 1, 3]
        c, d = base + rows[t + 2] + places[t + 2, 3], base + rows[t + 3] + places[t + 3, 3]
        ka, kb, kc, kd = (
            coefficients[t],
            coefficients[t + 1],
            coefficients[t + 2],
            coefficients[t + 3],
        )
        low = LANES if min(a, b, c, d) < 0 else 0
        high = min(width, (len(source) - max(a, b, c, d)) // LANES * LANES)
        first, stop, fresh = max(first, low), min(stop, high), t == starts[m]
        for x in range(low, high, LANES):
            value = load(source, a + x, LANES) * ka + load(source, b + x, LANES) * kb
            value += load(source, c + x, LANES) * kc + load(source, d + x, LANES) * kd
            store(line, x, LANES, value if fresh else value + load(line, x, LANES))
    x = 0
    while x < width:
        end = line.dtype.type(0)
        for t in range(starts[m], starts[m + 1]):
            end += (
                source[np.uintp(base + rows[t] + wrap(x + places[t, 3], width))] * coefficients[t]
            )
        line[x] = end
        x = max(x + 1, stop) if x + 1 == first else x + 1


@inline
def clear(line: Array, width: int) -> None:
    for x in range(0, width, LANES):
        store(line, x, LANES, full(line, 0))


@inline
def accumulate(line: Array, x: int, value: Any) -> None:
    store(line, x, LANES, load(line, x, LANES) + value)


@inline
def rescale(values: Array, j: int, factors: Array, width: int) -> None:
    for x in range(0, width, LANES):
        store(values, j + x, width - x, load(values, j + x, width - x) * load(factors, x, LANES))
