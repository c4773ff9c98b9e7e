"""Comparing and moving the cells of a frame. Arrays are flat float32."""

from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import LANES, add_product, full, kernel, load, scratch, store

SPAN = 16
"""Displacements along x that are compared at once. No processor has fewer ``LANES``."""
TAPS, PHASES = 6, 32


class Cells(NamedTuple):
    """An image of ``depth``, ``height`` and ``width``, in cells that are ``deep`` planes deep and
    ``side`` pixels wide. The other image is the same with a ``margin`` round each plane, and
    LANES entries to spare at its end."""

    depth: int
    height: int
    width: int
    deep: int
    side: int
    margin: int


@kernel
def add_distances(out: Array, image: Array, other: Array, cells: Cells, planes: int) -> None:
    """``out`` is ``(z, y, x, dy, SPAN)``: for each cell, the squared distance to ``other`` at each
    displacement from minus the margin on, and so many ``planes`` away."""
    depth, height, width, deep, side, margin = cells
    rows, columns, span = -(-height // side), -(-width // side), 2 * margin + 1
    pitch, plane = width + 2 * margin, height + 2 * margin
    for z in range(depth):
        there = min(max(z + planes, 0), depth - 1)
        for top in range(0, height, side):
            for left in range(0, width, side):
                cell = (z // deep * rows + top // side) * columns + left // side
                for dy in range(span):
                    at = (cell * span + dy) * SPAN
                    distance = load(out, at, SPAN)
                    for y in range(top, min(top + side, height)):
                        own, start = (z * height + y) * width, (there * plane + y + dy) * pitch
                        line = full(out, 0)
                        for x in range(left, min(left + side, width)):
                            step = load(other, start + x, LANES) - image[np.uintp(own + x)]
                            line = add_product(line, step, step)
                        distance += line
                    store(out, at, SPAN, distance)


@kernel
def move(out: Array, other: Array, cells: Cells, shifts: Array, table: Array) -> None:
    """Add to each cell of ``out``, which is one plane deep, what lies its ``shifts[z, y, x]`` away
    in ``other``. Shifts are in PHASES of a pixel, and ``table`` has the TAPS for each phase."""
    depth, height, width, _, side, margin = cells
    pitch, plane, back = width + 2 * margin, height + 2 * margin, TAPS // 2 - 1
    lines = scratch(out, (side + TAPS) * LANES)
    for z, row, column in np.ndindex(shifts.shape[:3]):
        top, left, shift = row * side, column * side, shifts[z, row, column]
        tall, wide = min(side, height - top), min(side, width - left)
        y = min(max(top + shift[1] // PHASES + margin - back, 0), plane - tall - TAPS)
        x = min(max(left + shift[2] // PHASES + margin - back, 0), pitch - wide - TAPS)
        along_z, down, across = table[shift[0] % PHASES], shift[1] % PHASES, shift[2] % PHASES
        for layer in range(TAPS):
            if along_z[layer] == 0:
                continue
            there = min(max(z + shift[0] // PHASES + layer - back, 0), depth - 1)
            for i in range(tall + TAPS - 1):
                start, value = (there * plane + y + i) * pitch + x, full(out, 0)
                for k in range(TAPS):
                    tap = full(out, table[across, k])
                    value = add_product(value, load(other, start + k, LANES), tap)
                store(lines, i * LANES, LANES, value * along_z[layer])
            for i in range(tall):
                at = (z * height + top + i) * width + left
                value = load(out, at, wide)
                for k in range(TAPS):
                    tap = full(out, table[down, k])
                    value = add_product(value, load(lines, (i + k) * LANES, LANES), tap)
                store(out, at, wide, value)
