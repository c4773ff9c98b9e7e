"""The inner loops of block matching and of warping, for ``models.adaptive.temporal.motion``.

A frame is divided into *cells*, each of which moves as one. Images are flat float32 arrays.
"""

from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import LANES, add_product, full, kernel, load, scratch, store

SPAN = 16
"""Derived: this many displacements along x are compared at once. It is the fewest ``LANES`` that a
vector has on any processor."""
TAPS = 6
"""Chosen: the length of the interpolation filter, which is that of Lanczos-3."""
PHASES = 32
"""Chosen: shifts are rounded to 1 / PHASES of a pixel, so that the filters fit in a table."""


class Cells(NamedTuple):
    """The layout of the two images that a kernel works on.

    Attributes
    ----------
    depth, height, width
        The shape of the frame.
    cell_depth, cell_side
        The size of a cell, in planes and in pixels.
    margin
        Each plane of the neighbour is padded by this many pixels on all four sides. LANES more
        entries follow its last plane, so that a vector can be loaded at any pixel.
    """

    depth: int
    height: int
    width: int
    cell_depth: int
    cell_side: int
    margin: int


@kernel
def add_distances(out: Array, image: Array, neighbour: Array, cells: Cells, dz: int) -> None:
    """Add Σ (neighbour(p + d) − image(p))² to ``out``, summed over the pixels p of each cell.

    ``out`` is ``(z, y, x, 2 · margin + 1, SPAN)``, flattened. Its entry (j, i) for a cell belongs
    to the displacement d = (dz, j − margin, i − margin). Along z, the end planes are repeated.
    """
    depth, height, width, cell_depth, side, margin = cells
    rows, columns, diameter = -(-height // side), -(-width // side), 2 * margin + 1
    padded_height, padded_width = height + 2 * margin, width + 2 * margin
    for z in range(depth):
        source_z = min(max(z + dz, 0), depth - 1)
        for top in range(0, height, side):
            for left in range(0, width, side):
                cell = (z // cell_depth * rows + top // side) * columns + left // side
                for j in range(diameter):
                    out_start = (cell * diameter + j) * SPAN
                    distance = load(out, out_start, SPAN)
                    for y in range(top, min(top + side, height)):
                        image_row = (z * height + y) * width
                        source_row = (source_z * padded_height + y + j) * padded_width
                        # Each lane of the vectors holds one displacement along x.
                        row_sum = full(out, 0)
                        for x in range(left, min(left + side, width)):
                            shifted = load(neighbour, source_row + x, LANES)
                            difference = shifted - image[np.uintp(image_row + x)]
                            row_sum = add_product(row_sum, difference, difference)
                        distance += row_sum
                    store(out, out_start, SPAN, distance)


@kernel
def add_warped(out: Array, neighbour: Array, cells: Cells, shifts: Array, weights: Array) -> None:
    """Add neighbour(p + shift) to ``out`` at each pixel p, by separable interpolation.

    ``shifts`` is ``(z, y, x, 3)``, in units of 1 / PHASES of a pixel, for cells that are one plane
    deep and at most LANES wide. ``weights`` is ``(PHASES, TAPS)``, a filter for each fraction.
    """
    depth, height, width, _, side, margin = cells
    padded_height, padded_width = height + 2 * margin, width + 2 * margin
    taps_before = TAPS // 2 - 1
    filtered_rows = scratch(out, (side + TAPS) * LANES)
    for z, row, column in np.ndindex(shifts.shape[:3]):
        top, left, shift = row * side, column * side, shifts[z, row, column]
        cell_height, cell_width = min(side, height - top), min(side, width - left)
        # (y, x) is the first pixel that the filter reads, and is kept inside the padded plane.
        y = top + shift[1] // PHASES + margin - taps_before
        x = left + shift[2] // PHASES + margin - taps_before
        y = min(max(y, 0), padded_height - cell_height - TAPS)
        x = min(max(x, 0), padded_width - cell_width - TAPS)
        z_weights = weights[shift[0] % PHASES]
        y_phase, x_phase = shift[1] % PHASES, shift[2] % PHASES
        for z_tap in range(TAPS):
            if z_weights[z_tap] == 0:
                continue
            source_z = min(max(z + shift[0] // PHASES + z_tap - taps_before, 0), depth - 1)
            # The first loop filters along x, and the second filters its rows along y.
            for i in range(cell_height + TAPS - 1):
                start, value = (source_z * padded_height + y + i) * padded_width + x, full(out, 0)
                for k in range(TAPS):
                    tap = full(out, weights[x_phase, k])
                    value = add_product(value, load(neighbour, start + k, LANES), tap)
                store(filtered_rows, i * LANES, LANES, value * z_weights[z_tap])
            for i in range(cell_height):
                start = (z * height + top + i) * width + left
                value = load(out, start, cell_width)
                for k in range(TAPS):
                    tap = full(out, weights[y_phase, k])
                    value = add_product(value, load(filtered_rows, (i + k) * LANES, LANES), tap)
                store(out, start, cell_width, value)
