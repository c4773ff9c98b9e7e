"""Estimating the motion between two frames by coarse-to-fine block matching, and warping by it.

The frame f is divided into *cells*, each of which moves as one. Every pass warps the neighbour g by
the motion that is known so far, and adds to each cell the whole-pixel displacement d that minimises

    χ²(d) + √(2N) · (_MOVE_PENALTY · [d ≠ 0] + _DISTANCE_PENALTY · |d|),
    χ²(d) = N · Σ (f(p) − g(p + d))² / Σ var(f(p) − g(p)).

The sums run over a window of three cells along each axis, which holds N independent pixels. So
√(2N) is the standard deviation of χ² under noise alone. The penalty rejects a displacement that
noise could have caused: such a match aligns the noise, which averaging would then keep. Where even
the best match differs by more than noise, its distance replaces the denominator of χ². A parabola
through the minimum adds a fraction of a pixel.

The first passes have large cells and estimate the drift. The last has small cells, and estimates
the motion of single objects.
"""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from napari_tv.core import filters
from napari_tv.core.arrays import Array, Shape, read_only
from napari_tv.core.kernels.motion import PHASES, SPAN, TAPS, Cells, add_distances, add_warped
from napari_tv.core.kernels.simd import LANES
from napari_tv.models.adaptive.temporal.pyramid import repeated

CELL_SIDE = 8
"""Chosen: the side of the smallest cells, in pixels of the frame."""
_WINDOW = (0.25, 0.5, 0.25)
"""Chosen: the weights of a cell and its two neighbours along each axis, in the sums of χ²."""
_CORRELATION_AREA = 6.0
"""Derived: ``pyramid.smoothed`` averages 4π · 0.7² ≈ 6 pixels, which count as one in N."""
_MOVE_PENALTY, _DISTANCE_PENALTY = 1.5, 0.5
"""Fitted on simulated movies, in standard deviations of χ²."""


class _Pass(NamedTuple):
    """One pass of block matching.

    Attributes
    ----------
    halvings
        The resolution of the images that are matched.
    cell_depth, cell_side
        The size of a cell, in planes and in pixels of the frame.
    radius, z_radius
        The largest displacement that is tried, in pixels of the matched images and in planes.
        The kernel needs 2 · radius + 1 ≤ SPAN.
    subpixel_threshold
        How much a fraction of a pixel must lower χ², or it is ignored.
    """

    halvings: int
    cell_depth: int
    cell_side: int
    radius: int
    z_radius: int
    subpixel_threshold: float

    @property
    def binning(self) -> int:
        """The side of a matched pixel, in pixels of the frame."""
        return 2**self.halvings


_PASSES = (
    _Pass(halvings=2, cell_depth=8, cell_side=64, radius=7, z_radius=3, subpixel_threshold=4),
    _Pass(halvings=1, cell_depth=8, cell_side=64, radius=3, z_radius=1, subpixel_threshold=4),
    _Pass(halvings=1, cell_depth=8, cell_side=64, radius=1, z_radius=1, subpixel_threshold=2),
    _Pass(halvings=1, cell_depth=2, cell_side=8, radius=6, z_radius=1, subpixel_threshold=7),
)
"""Fitted on simulated movies."""
HALVINGS = sorted({search.halvings for search in _PASSES})
"""The resolutions at which ``estimate`` needs its images."""
DEEPEST_CELL = max(search.cell_depth for search in _PASSES)
"""The most planes that move as one."""


@cache
def _interpolation_weights(kind: Literal["linear", "lanczos"]) -> Array:
    """``(PHASES, TAPS)``: row k interpolates at k / PHASES of a pixel."""
    distances = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(PHASES)[:, None] / PHASES
    if kind == "linear":
        return np.maximum(1 - np.abs(distances), 0).astype(np.float32)
    # Rounding makes the sinc's zeros exact, so that the kernel can skip those planes.
    taps = np.round(np.sinc(distances) * np.sinc(distances / (TAPS // 2)), 9)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


def _cells(image: Array, cell_depth: int, cell_side: int, margin: int) -> Cells:
    depth, height, width = image.shape
    return Cells(
        depth=depth,
        height=height,
        width=width,
        cell_depth=cell_depth,
        cell_side=cell_side,
        margin=margin,
    )


def _padded_flat(image: Array, margin: int, mode: Literal["edge", "constant"]) -> Array:
    """Lay ``(Z, Y, X)`` out as the kernels read a neighbour: see ``Cells``."""
    padded = np.pad(image, [(0, 0), (margin, margin), (margin, margin)], mode)
    return np.concatenate([padded.reshape(-1), np.zeros(LANES, np.float32)])


def moved(image: Array, shifts: Array, binning: int = 1, is_weight: bool = False) -> Array:
    """Warp ``(Z, Y, X)``: the result at p is the image at p + ``Motion.shifts``.

    A pixel of the image spans ``binning`` pixels of the frame. An image is interpolated with a
    Lanczos filter. A map of weights must not become negative, so it is interpolated linearly, and
    it is 0 beyond the edges.
    """
    if not shifts.any():
        return image
    side = CELL_SIDE // binning
    cells = _cells(image, cell_depth=1, cell_side=side, margin=side + TAPS)
    phases = np.rint(shifts * np.divide(PHASES, (1, binning, binning))).astype(np.int32)
    padded = _padded_flat(image, cells.margin, "constant" if is_weight else "edge")
    weights = _interpolation_weights("linear" if is_weight else "lanczos")
    out = np.zeros(image.shape, np.float32)
    add_warped(out.reshape(-1), padded, cells, phases, weights)
    if is_weight and shifts[..., 0].any():
        # The kernel repeats the first and the last plane, where a weight must be 0 instead.
        source_planes = np.arange(len(image))[:, None, None] + shifts[..., 0]
        is_inside = np.abs(source_planes - (len(image) - 1) / 2) < len(image) / 2
        out *= repeated(is_inside, side, image.shape)
    return out


def _window_means(cells: Array) -> Array:
    """Average ``(z, y, x, ...)`` over the window round each cell."""
    for axis in range(3):
        if cells.shape[axis] > 1:
            cells = filters.correlated(cells, _WINDOW, axis)
    return cells


def _cell_sums(image: Array, cell_depth: int, cell_side: int) -> Array:
    for axis, step in enumerate((cell_depth, cell_side, cell_side)):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], step), axis)
    return image


def _squared_distances(image: Array, neighbour: Array, search: _Pass) -> Array:
    """``(z, y, x, dz, dy, dx)``: Σ (f(p) − g(p + d))², for each cell and each displacement."""
    side = search.cell_side // search.binning
    cells = _cells(image, search.cell_depth, side, margin=search.radius)
    cell_shape = (search.cell_depth, side, side)
    grid = [math.ceil(n / length) for n, length in zip(image.shape, cell_shape, strict=True)]
    z_radius, diameter = min(search.z_radius, (len(image) - 1) // 2), 2 * search.radius + 1
    distances = np.zeros((2 * z_radius + 1, *grid, diameter, SPAN), np.float32)
    padded = _padded_flat(neighbour, search.radius, "edge")
    for dz, out in enumerate(distances, -z_radius):
        add_distances(out.reshape(-1), read_only(image), padded, cells, dz)
    return _window_means(np.moveaxis(distances[..., :diameter], 0, 3))


def _subpixel_offsets(chi2: Array, best: Array, search_shape: Shape, threshold: float) -> Array:
    """``(cells, 3)``: along each axis, the minimum of a parabola through three values of χ².

    ``chi2`` is ``(cells, displacements)``, where the displacements are ``search_shape`` flattened.
    ``best`` indexes each cell's best one. An offset that lowers χ² by Δ is multiplied by
    max(1 − (threshold / Δ)², 0), so that noise does not shift a cell that is at rest.
    """
    cells = np.arange(len(chi2))
    offsets, decreases = np.zeros((2, len(chi2), 3), np.float32)
    for axis, position in enumerate(np.unravel_index(best, search_shape)):
        # At the edge of the search the stride is 0, which gives an offset of 0.
        is_interior = (position > 0) & (position < search_shape[axis] - 1)
        stride = math.prod(search_shape[axis + 1 :]) * is_interior
        before, centre, after = (chi2[cells, best + k * stride] for k in (-1, 0, 1))
        slope, curvature = (after - before) / 2, before + after - 2 * centre
        curvature = np.maximum(curvature, 2 * np.abs(slope) + 1e-9)
        offsets[:, axis] = np.clip(-slope / curvature, -0.5, 0.5)
        decreases[:, axis] = -slope * offsets[:, axis] / 2
    decreases[:, 1:] = decreases[:, 1:].sum(axis=1, keepdims=True)  # y and x are tested together.
    shrinkage = np.maximum(1 - (threshold / np.maximum(decreases, 1e-9)) ** 2, 0)
    # A cell that has moved at all has no reason to have moved by whole pixels in y and x.
    shrinkage[best != chi2.shape[1] // 2, 1:] = 1
    return offsets * shrinkage


def _displacements(image: Array, neighbour: Array, variance: Array, search: _Pass) -> Array:
    """``(z, y, x, 3)``: what one pass adds to each cell's motion, in pixels of the frame.

    ``variance`` is that of the difference between the two images.
    """
    distances = _squared_distances(image, neighbour, search)
    grid, search_shape = distances.shape[:3], distances.shape[3:]
    distances = distances.reshape(math.prod(grid), -1)

    side = search.cell_side // search.binning
    expected = _window_means(_cell_sums(variance, search.cell_depth, side)).reshape(-1)
    pixels = _window_means(_cell_sums(np.ones_like(variance), search.cell_depth, side)).reshape(-1)
    # Along each axis that has several cells, the window averages 1 / Σ weight² of them.
    windowed_axes = np.sum(np.greater(grid, 1))
    independent = pixels / _CORRELATION_AREA / np.sum(np.square(_WINDOW)) ** windowed_axes
    # Where even the best match differs by more than noise, its distance replaces the variance.
    chi2 = distances * (independent / np.maximum(expected, distances.min(axis=1)))[:, None]

    candidates = np.indices(search_shape).reshape(3, -1).T - np.floor_divide(search_shape, 2)
    lengths = np.linalg.norm(candidates, axis=1)
    penalties = (_MOVE_PENALTY * (lengths > 0) + _DISTANCE_PENALTY * lengths).astype(np.float32)
    best = np.argmin(chi2 + np.sqrt(2 * independent)[:, None] * penalties, axis=1)
    offsets = _subpixel_offsets(chi2, best, search_shape, search.subpixel_threshold)
    displacements = (candidates[best] + offsets) * (1, search.binning, search.binning)
    return displacements.reshape(*grid, 3).astype(np.float32)


class Motion(NamedTuple):
    """The motion of each cell that is one plane deep and ``CELL_SIDE`` pixels wide.

    Attributes
    ----------
    shifts
        ``(Z, y, x, 3)``: the neighbour shows the cell this many planes, rows and columns farther.
    is_local
        ``(Z, y, x)``: whether the last pass moved the cell, so that it does not just drift.
    """

    shifts: Array
    is_local: Array


def estimate(
    images: dict[int, Array], neighbours: dict[int, Array], variances: dict[int, Array]
) -> Motion:
    """Estimate the motion from a frame to its neighbour.

    Each argument has an array ``(Z, Y, X)`` for each of the ``HALVINGS``: the two frames'
    ``Frame.matching_images``, and the variance of their difference.
    """
    depth, *halved_sides = images[1].shape  # After one halving, which rounds odd sides up.
    grid = (depth, *(math.ceil(2 * n / CELL_SIDE) for n in halved_sides))
    shifts = np.zeros((*grid, 3), np.float32)
    for search in _PASSES:
        warped = moved(neighbours[search.halvings], shifts, search.binning)
        update = _displacements(images[search.halvings], warped, variances[search.halvings], search)
        update = repeated(update, search.cell_side // CELL_SIDE, grid, search.cell_depth)
        shifts += update
    return Motion(shifts=shifts, is_local=np.abs(update).max(axis=-1) > 0)
