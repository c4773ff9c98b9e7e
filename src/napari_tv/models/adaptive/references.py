"""Which blocks are references, that is, get a group of their own; and their division into tasks.

Every pixel lies in many groups. Where the pilot is flat, half of the large reference blocks give as
good a result, and small ones add nothing.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import EPSILON, Array, Shape
from napari_tv.core.filters import binned
from napari_tv.core.kernels.matching import STEP, Search

LARGE, SMALL = 2 * STEP, STEP
_TILE = (16, 64)
"""Large blocks in a task. Derived: tasks that are one apart never write to the same pixel."""


class Thinning(NamedTuple):
    """Limits on a block's *contrast*: its variance in the pilot, summed over the layers, over the
    noise's. Below ``halved`` only every other block is a reference, as on a chessboard. Below
    ``dropped`` none is."""

    halved: float = 0.0
    dropped: float = 0.0


def _contrasts(pilot: Array, variance: Array, sides: Iterable[int]) -> dict[int, Array]:
    """``(bands, rows, columns)`` for each side of a block."""
    cell = (STEP, STEP)
    means, noise = binned(pilot[:, 0], cell), binned(variance, cell) + EPSILON
    squares = binned(np.einsum("blyx,blyx->byx", pilot, pilot), cell)

    def in_blocks(cells: Array, side: int) -> Array:
        if side == SMALL:
            return cells
        rows = cells[..., 1:, :] + cells[..., :-1, :]
        return (rows[..., 1:] + rows[..., :-1]) / 4

    return {
        side: np.abs(in_blocks(squares, side) - in_blocks(means, side) ** 2)
        / in_blocks(noise, side)
        for side in sides
    }


def chosen(
    pilot: Array, variance: Array, thinnings: Mapping[int, Thinning], parity: int
) -> dict[int, Array]:
    """For each side of a block, which blocks ``(bands, columns, rows)`` are references.

    ``pilot`` is ``(bands, layers, Y, X)`` in whole cells, and its first layer is the mean of the
    planes. ``parity`` picks the black or the white squares of the chessboard.
    """
    masks = {}
    for side, contrast in _contrasts(pilot, variance, thinnings).items():
        (_, rows, columns), thinning = contrast.shape, thinnings[side]
        board = np.arange(rows)[:, None] % 2 == (np.arange(columns) + parity) % 2
        board[[0, 0, -1, -1], [0, -1, 0, -1]] = True  # No other block covers the corners.
        mask = board | (contrast >= thinning.halved)
        masks[side] = (mask & (contrast >= thinning.dropped)).swapaxes(1, 2)
    return masks


class Task(NamedTuple):
    """A rectangle of the grid of large blocks, which one thread matches and filters. It begins at
    this ``row`` and ``column`` of the grid."""

    row: int
    column: int
    search: Search

    def part(self, references: Array, side: int) -> Array:
        """Its own part of a mask from ``chosen``, as integers.

        Its large blocks hold one more row and column of small ones. Those on the far edges are
        left to the next task, if there is one.
        """
        extra, rest = int(side == SMALL), references[:, self.column :, self.row :]
        part = rest[:, : self.search.columns + extra, : self.search.rows + extra]
        part = part.astype(np.int32, "C")
        if extra and part.shape[1] < rest.shape[1]:
            part[:, -1] = 0
        if extra and part.shape[2] < rest.shape[2]:
            part[:, :, -1] = 0
        return part


def rounds(grid: Shape, radius: int, pitch: int) -> list[list[Task]]:
    """For this grid of large blocks. The tasks of one round can add to the same sums at once."""
    tall, wide = _TILE

    def task(row: int, column: int) -> Task:
        first = (radius + row * STEP) * pitch + radius + column * STEP
        rows, columns = min(tall, grid[0] - row), min(wide, grid[1] - column)
        return Task(row, column, Search(first, rows, columns, radius, pitch))

    return [
        [task(y, x) for y in range(top, grid[0], 2 * tall) for x in range(left, grid[1], 2 * wide)]
        for top, left in itertools.product((0, tall), (0, wide))
    ]
