"""Finding the pixels that stand out of their neighbours."""

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import kernel


@kernel
def mark_outliers(out: Array, planes: Array, least: float) -> None:
    """Set ``out`` where a pixel of ``(N, Y, X)`` lies above three of its four neighbours, or below,
    by ``least``. The planes are mirrored about their edge pixels."""
    count, height, width = planes.shape
    line = np.empty(width + 2, planes.dtype)
    for plane, y in np.ndindex(count, height):
        centre, marks = planes[plane, y], out[plane, y]
        up, down = planes[plane, abs(y - 1)], planes[plane, height - 1 - abs(height - 2 - y)]
        line[0], line[width + 1] = centre[1], centre[width - 2]
        for x in range(width):
            line[x + 1] = centre[x]
        for x in range(width):
            high = min(max(up[x], down[x]), max(line[x], line[x + 2]))
            low = max(min(up[x], down[x]), min(line[x], line[x + 2]))
            marks[x] = (centre[x] > max(high, low) + least) | (centre[x] < min(high, low) - least)
