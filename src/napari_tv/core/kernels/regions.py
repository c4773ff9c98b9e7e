"""Connected regions of exactly one value, and statistics of the pixels round each.

A flood fill finds each region. A *ray* then starts at each point of its border, and runs outward
along a row or a column. ``core.validity`` judges the region by the pixels on those rays.
"""

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import kernel

COLUMN_COUNT = 10
SIZE, SEED, RAYS, EQUAL, BELOW, NEAR_STEP, FAR_STEP, OUTER_STEP, TRIPLES, EXTREMA = range(
    COLUMN_COUNT
)
"""The columns of the table that ``describe_regions`` returns.

With v the region's value and q1, q2, … the pixels on a ray, they hold:

- SIZE, the number of the region's pixels, and SEED, the flat index of one of them;
- RAYS, the number of rays that have at least three pixels;
- EQUAL and BELOW, the numbers of rays with q3 = v and with q1 < v;
- NEAR_STEP, FAR_STEP and OUTER_STEP, the sums of |q1 − v|, |q3 − v| and |q3 − q2| over the rays on
  which neither q2 nor q3 is v;
- TRIPLES, the number of times that three successive pixels on a ray all differ from v;
- EXTREMA, the number of those triples that are all different and not monotonic, as in noise.
"""
_STEPS = np.array([0, 1, 0, -1, 0])
"""Two successive entries are (dy, dx) for one of the four directions."""
_RAY_LENGTH = 12
"""Chosen, in pixels: long enough to get past the flank of a saturated spot."""
_MOST_RAYS = 2048
"""Chosen: a longer border is sampled by at least half this many rays, which gives a fraction of
the rays to within 2%."""


@kernel
def _add_ray(row: Array, ray: Array, length: int, value: float) -> None:
    """Add the first ``length`` pixels of a ray to the table's row for a region of this value."""
    row[RAYS] += 1
    row[EQUAL] += ray[2] == value
    row[BELOW] += ray[0] < value
    if ray[1] != value and ray[2] != value:
        row[NEAR_STEP] += abs(ray[0] - value)
        row[FAR_STEP] += abs(ray[2] - value)
        row[OUTER_STEP] += abs(ray[2] - ray[1])
    for n in range(length - 2):
        a, b, c = ray[n], ray[n + 1], ray[n + 2]
        if a != value and b != value and c != value:
            row[TRIPLES] += 1
            row[EXTREMA] += a != c and ((a < b and c < b) or (a > b and c > b))


@kernel
def describe_regions(
    labels: Array, plane: Array, seeds: Array, missing: Array, least_size: int
) -> Array:
    """Label the regions of ``plane`` ``(Y, X)`` that hold a seed, and return a table of them.

    ``labels`` must start as zeros. A region of at least ``least_size`` pixels gets the label k + 1
    if it is row k of the table. Smaller ones get −1. Pixels that are ``missing`` belong to no
    region and end a ray.
    """
    height, width = plane.shape
    table = np.zeros((plane.size // least_size + 1, COLUMN_COUNT))
    members = np.empty((plane.size, 2), np.uint32)  # Their (y, x) are also the flood fill's queue.
    ray_starts = np.empty((_MOST_RAYS, 4), np.int64)  # Each row is (y, x, dy, dx).
    ray = np.empty(_RAY_LENGTH)
    regions = 0
    for seed in np.flatnonzero(seeds):
        seed_y, seed_x = divmod(seed, width)
        if labels[seed_y, seed_x] or missing[seed_y, seed_x]:
            continue

        # Flood-fill the region, and start a ray at every stride-th crossing of its border. The
        # stride is a power of two.
        value = plane[seed_y, seed_x]
        labels[seed_y, seed_x] = regions + 1
        members[0, 0], members[0, 1] = seed_y, seed_x
        size, visited, crossings, rays, stride = 1, 0, 0, 0, 1
        while visited < size:
            y, x = np.intp(members[visited, 0]), np.intp(members[visited, 1])
            visited += 1
            for direction in range(4):
                dy, dx = _STEPS[direction], _STEPS[direction + 1]
                j, i = y + dy, x + dx
                if not (0 <= j < height and 0 <= i < width) or missing[j, i]:
                    continue
                if plane[j, i] != value:
                    if crossings & (stride - 1) == 0:
                        ray_starts[rays, 0], ray_starts[rays, 1] = y, x
                        ray_starts[rays, 2], ray_starts[rays, 3] = dy, dx
                        rays += 1
                    crossings += 1
                    if rays == _MOST_RAYS:  # The list is full, so every other ray is dropped.
                        rays, stride = rays // 2, 2 * stride
                        for k, column in np.ndindex(rays, 4):
                            ray_starts[k, column] = ray_starts[2 * k, column]
                elif not labels[j, i]:
                    labels[j, i] = regions + 1
                    members[size, 0], members[size, 1] = j, i
                    size += 1
        if size < least_size:
            for k in range(size):
                labels[members[k, 0], members[k, 1]] = -1
            continue

        # Follow each ray outward, and add its pixels to the region's row.
        row = table[regions]
        row[SIZE], row[SEED] = size, seed
        regions += 1
        for k in range(rays):
            y, x, dy, dx = ray_starts[k, 0], ray_starts[k, 1], ray_starts[k, 2], ray_starts[k, 3]
            length = 0
            while length < _RAY_LENGTH:
                y, x = y + dy, x + dx
                if not (0 <= y < height and 0 <= x < width) or missing[y, x]:
                    break
                ray[length] = plane[y, x]
                length += 1
            if length >= 3:
                _add_ray(row, ray, length, value)
    return table[:regions]
