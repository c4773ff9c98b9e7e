"""Finding where the parts of one frame lie in another.

Wide windows find the drift, and narrower ones add what moves by itself. Each level compares the
frames under the motion that is known so far, and adds only what noise could not have caused:
a match that follows the noise would keep it.
"""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape, read_only
from napari_tv.core.kernels.motion import PHASES, SPAN, TAPS, Cells, add_distances, move
from napari_tv.core.kernels.simd import LANES
from napari_tv.models.adaptive.temporal.sizes import spread

CELL = 8
"""Chosen: squares of this side move as one."""
_WINDOW = (0.25, 0.5, 0.25)  # The cells that are compared together.

# Fitted on simulated movies, in standard errors of a window's distance.
_LEAP_COST = 1.5  # What a displacement by whole pixels must gain,
_STEP_COST = 0.5  # and this much more for each of them.
_PIXELS_A_SAMPLE = 6.0
"""Derived: so many pixels of a smoothed guide make an independent one."""


class _Level(NamedTuple):
    """On guides after so many ``halvings``. Cells are ``deep`` planes deep and ``side`` pixels of
    the frame wide. They are sought ``radius`` pixels of the guide and so many ``planes`` away.
    A fraction of a pixel must lower chi² by ``least_gain``."""

    halvings: int
    deep: int
    side: int
    radius: int
    planes: int
    least_gain: float

    @property
    def binning(self) -> int:
        return 2**self.halvings


# Fitted on simulated movies.
_LEVELS = (
    _Level(2, 8, 64, 7, 3, 4),
    _Level(1, 8, 64, 3, 1, 4),
    _Level(1, 8, 64, 1, 1, 2),
    _Level(1, 2, 8, 6, 1, 7),
)
HALVINGS = sorted({level.halvings for level in _LEVELS})
DEEPEST_CELL = _LEVELS[0].deep


@cache
def _taps(kind: str) -> Array:
    distances = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(PHASES)[:, None] / PHASES
    if kind == "linear":
        return np.maximum(1 - np.abs(distances), 0).astype(np.float32)
    taps = np.round(np.sinc(distances) * np.sinc(distances / (TAPS // 2)), 9)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


def _cells(image: Array, deep: int, side: int, margin: int) -> Cells:
    depth, height, width = image.shape
    return Cells(depth, height, width, deep, side, margin)


def _framed(image: Array, margin: int, beyond: Literal["edge", "constant"]) -> Array:
    padded = np.pad(image, [(0, 0), (margin, margin), (margin, margin)], beyond)
    return np.concatenate([padded.reshape(-1), np.zeros(LANES, np.float32)])


def moved(image: Array, shifts: Array, binning: int = 1, is_weight: bool = False) -> Array:
    """What lies the ``shifts`` away from each pixel of ``(Z, Y, X)``, which has pixels of
    ``binning``. An image is interpolated by Lanczos's kernel. A weight is interpolated linearly,
    and is 0 beyond the edges."""
    if not shifts.any():
        return image
    side = CELL // binning
    cells, out = _cells(image, 1, side, side + TAPS), np.zeros(image.shape, np.float32)
    phases = np.rint(shifts * np.divide(PHASES, (1, binning, binning))).astype(np.int32)
    other = _framed(image, cells.margin, "constant" if is_weight else "edge")
    move(out.reshape(-1), other, cells, phases, _taps("linear" if is_weight else "lanczos"))
    if is_weight and shifts[..., 0].any():
        planes = np.arange(len(image))[:, None, None] + shifts[..., 0]
        out *= spread(np.abs(planes - (len(image) - 1) / 2) < len(image) / 2, side, image.shape)
    return out


def _pooled(cells: Array) -> Array:
    for axis in range(3):
        if cells.shape[axis] > 1:
            cells = filters.correlated(cells, _WINDOW, axis)
    return cells


def _distances(guide: Array, other: Array, level: _Level) -> Array:
    """``(z, y, x, dz, dy, dx)``: of the window round each cell, at each displacement."""
    cells = _cells(guide, level.deep, level.side // level.binning, level.radius)
    grid = [
        math.ceil(n / k) for n, k in zip(guide.shape, (cells.deep, *[cells.side] * 2), strict=True)
    ]
    planes, span = min(level.planes, (len(guide) - 1) // 2), 2 * level.radius + 1
    found = np.zeros((2 * planes + 1, *grid, span, SPAN), np.float32)
    other = _framed(other, level.radius, "edge")
    for away, out in enumerate(found, -planes):
        add_distances(out.reshape(-1), read_only(guide), other, cells, away)
    return _pooled(np.moveaxis(found[..., :span], 0, 3))


def _cell_sums(image: Array, deep: int, side: int) -> Array:
    for axis, step in enumerate((deep, side, side)):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], step), axis)
    return image


def _fractions(chi2: Array, best: Array, reach: Shape, least_gain: float) -> Array:
    """Where a parabola through the best displacement and its neighbours is lowest, along each
    axis. ``chi2`` is ``(cells, displacements)``."""
    cells, places = np.arange(len(chi2)), np.unravel_index(best, reach)
    found, gains = np.zeros((2, len(chi2), 3), np.float32)
    for axis, place in enumerate(places):
        stride = math.prod(reach[axis + 1 :]) * ((place > 0) & (place < reach[axis] - 1))
        before, here, after = (chi2[cells, best + k * stride] for k in (-1, 0, 1))
        slope, bend = (after - before) / 2, before + after - 2 * here
        found[:, axis] = np.clip(-slope / np.maximum(bend, 2 * np.abs(slope) + 1e-9), -0.5, 0.5)
        gains[:, axis] = -slope * found[:, axis] / 2
    gains[:, 1:] = gains[:, 1:].sum(axis=1, keepdims=True)
    certain = np.maximum(1 - (least_gain / np.maximum(gains, 1e-9)) ** 2, 0)
    certain[best != chi2.shape[1] // 2, 1:] = 1  # After a leap, a whole pixel is no likelier.
    return found * certain


def _residual(guide: Array, other: Array, noise: Array, level: _Level) -> Array:
    """``(z, y, x, 3)``: what each cell adds to the motion, in pixels of the frame. ``noise`` is
    the variance of the guides' difference."""
    distances, side = _distances(guide, other, level), level.side // level.binning
    grid, reach = distances.shape[:3], distances.shape[3:]
    distances = distances.reshape(math.prod(grid), -1)
    expected = _pooled(_cell_sums(noise, level.deep, side)).reshape(-1)
    pixels = _pooled(_cell_sums(np.ones_like(noise), level.deep, side)).reshape(-1)
    samples = pixels / _PIXELS_A_SAMPLE / np.sum(np.square(_WINDOW)) ** np.sum(np.greater(grid, 1))
    chi2 = distances * (samples / np.maximum(expected, distances.min(axis=1)))[:, None]
    steps = np.indices(reach).reshape(3, -1).T - np.floor_divide(reach, 2)
    lengths = np.linalg.norm(steps, axis=1)
    costs = (_LEAP_COST * (lengths > 0) + _STEP_COST * lengths).astype(np.float32)
    best = np.argmin(chi2 + np.sqrt(2 * samples)[:, None] * costs, axis=1)
    found = (steps[best] + _fractions(chi2, best, reach, level.least_gain)) * (
        1,
        level.binning,
        level.binning,
    )
    return found.reshape(*grid, 3).astype(np.float32)


class Motion(NamedTuple):
    """For each CELL of a frame: how many planes, rows and columns farther the other frame shows
    it, ``(Z, y, x, 3)``; and whether it moves apart from its surroundings."""

    shifts: Array
    is_own: Array


def find(guides: dict[int, Array], others: dict[int, Array], noise: dict[int, Array]) -> Motion:
    """The arguments are ``(Z, Y, X)``, after each of the HALVINGS."""
    depth, *sides = guides[1].shape
    grid = (depth, *(math.ceil(2 * n / CELL) for n in sides))
    shifts = np.zeros((*grid, 3), np.float32)
    for level in _LEVELS:
        other = moved(others[level.halvings], shifts, level.binning)
        residual = _residual(guides[level.halvings], other, noise[level.halvings], level)
        residual = spread(residual, level.side // CELL, grid, level.deep)
        shifts += residual
    return Motion(shifts, np.abs(residual).max(axis=-1) > 0)
