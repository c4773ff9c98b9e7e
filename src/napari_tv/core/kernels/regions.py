"""Connected regions of exactly one value, and statistics of the pixels round each."""

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import kernel

COLUMNS = ("size", "first", "rays", "equal", "below", "near", "far", "step", "triples", "extrema")
"""The columns of the table that ``describe_regions`` returns.

A ray leaves the region across its border, along a row or a column. With v the region's value and
q1, q2, … the pixels on a ray, the columns hold: the region's pixel count, the flat index of one of
its pixels, the number of rays, and then sums over the rays of [q3 = v], [q1 < v], |q1 − v|,
|q3 − v| and |q3 − q2|. ``triples`` counts three pixels in a row on a ray, none of which is v.
``extrema`` counts those triples that are all different and not monotonic, as in noise.
"""
_RAY_LENGTH = 12
"""Chosen, in pixels: long enough to get past the flank of a saturated spot."""
_MOST_RAYS = 4096
"""Chosen: so many rays give each share to about 1%."""


@kernel
def describe_regions(
    labels: Array, plane: Array, seeds: Array, missing: Array, least_size: int
) -> Array:
    """Label the regions of ``plane`` ``(Y, X)`` that hold a seed, and return a table of them.

    A region of at least ``least_size`` pixels gets the label k + 1 if it is row k of the table.
    Smaller ones get −1. Pixels that are ``missing`` belong to no region and end a ray.
    """
    height, width = plane.shape
    table = np.zeros((plane.size // least_size + 1, len(COLUMNS)))
    members = np.empty(plane.size, np.int64)
    border = np.empty((4 * _MOST_RAYS, 4), np.int64)
    ray = np.empty(_RAY_LENGTH)
    count = 0
    for first in np.flatnonzero(seeds):
        if labels[first // width, first % width] or missing[first // width, first % width]:
            continue
        value = plane[first // width, first % width]
        labels[first // width, first % width] = count + 1
        members[0] = first
        size, done, crossings, kept, stride = 1, 0, 0, 0, 1
        while done < size:
            y, x = divmod(members[done], width)
            done += 1
            for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                j, i = y + dy, x + dx
                if not (0 <= j < height and 0 <= i < width) or missing[j, i]:
                    continue
                if plane[j, i] != value:
                    if crossings % stride == 0:
                        border[kept, 0], border[kept, 1] = y, x
                        border[kept, 2], border[kept, 3] = dy, dx
                        kept += 1
                    crossings += 1
                    if kept == len(border):  # Keep every other crossing, from now on too.
                        kept, stride = kept // 2, 2 * stride
                        for k, column in np.ndindex(kept, 4):
                            border[k, column] = border[2 * k, column]
                elif not labels[j, i]:
                    labels[j, i] = count + 1
                    members[size] = j * width + i
                    size += 1
        if size < least_size:
            for k in range(size):
                labels[members[k] // width, members[k] % width] = -1
            continue
        row = table[count]
        row[0], row[1] = size, first
        count += 1
        for k in range(kept):
            y, x, dy, dx = border[k, 0], border[k, 1], border[k, 2], border[k, 3]
            length = 0
            while length < _RAY_LENGTH:
                y, x = y + dy, x + dx
                if not (0 <= y < height and 0 <= x < width) or missing[y, x]:
                    break
                ray[length] = plane[y, x]
                length += 1
            if length < 3:
                continue
            row[2] += 1
            row[3] += ray[2] == value
            row[4] += ray[0] < value
            if ray[1] != value and ray[2] != value:
                row[5] += abs(ray[0] - value)
                row[6] += abs(ray[2] - value)
                row[7] += abs(ray[2] - ray[1])
            for n in range(length - 2):
                a, b, c = ray[n], ray[n + 1], ray[n + 2]
                if a != value and b != value and c != value:
                    row[8] += 1
                    row[9] += a != c and ((a < b and c < b) or (a > b and c > b))
    return table[:count]
