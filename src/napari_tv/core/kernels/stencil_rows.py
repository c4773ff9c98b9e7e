"""One row of a tabulated stencil, for the kernels to inline: see ``differences.Operator``.

A row is worked on in several short loops through scratch lines, which stay in
the first cache: one loop that read the table at each step would take twice as long.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, ImageShape
from napari_tv.core.kernels.simd import LANES, full, inline, load, store

TERMS_AT_ONCE = 4
SOURCE, DZ, DY, DX = range(4)
"""The columns of a table's ``places``."""


class Table(NamedTuple):
    """Output m sums the terms ``starts[m]`` to ``starts[m + 1]``, a multiple of ``TERMS_AT_ONCE``.
    Each term has a row of ``places`` and a coefficient."""

    starts: Array
    places: Array
    coefficients: Array


class Workspace(NamedTuple):
    """Scratch for one row: where each term's row starts, and two lines of values."""

    rows: Array
    line: Array
    squares: Array


@inline
def wrap(index: int, size: int) -> int:
    return index + size if index < 0 else index - size if index >= size else index


@inline
def locate(table: Table, shape: ImageShape, z: int, y: int, rows: Array) -> int:
    """Fill ``rows`` with where each term's row starts, and return where this row does."""
    samples, depth, height, width = shape
    places = table.places
    for t in range(len(table.coefficients)):
        plane = places[t, SOURCE] * samples * depth + wrap(z + places[t, DZ], depth)
        rows[t] = (plane * height + wrap(y + places[t, DY], height)) * width
    return (z * height + y) * width


@inline
def combine(
    line: Array, source: Array, table: Table, rows: Array, m: int, base: int, width: int
) -> None:
    """line ← output m, for the sample that starts at ``base``.

    Vectors run over the row's ends, where the array allows it. The ends are then put right.
    """
    starts, places, coefficients = table
    first, stop = 1, width - 1
    for t in range(starts[m], starts[m + 1], TERMS_AT_ONCE):
        a, b = base + rows[t] + places[t, DX], base + rows[t + 1] + places[t + 1, DX]
        c, d = base + rows[t + 2] + places[t + 2, DX], base + rows[t + 3] + places[t + 3, DX]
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
                source[np.uintp(base + rows[t] + wrap(x + places[t, DX], width))] * coefficients[t]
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
