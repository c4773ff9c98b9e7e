"""Pixels that are brighter than any scene could make them under a given PSF.

Light that has passed the optics also reaches the neighbours of the pixel where it peaks. If
h(x) ≤ c · (h(x − e) + h(x + e)) holds all over a PSF h, for the step e along some axis, then it
holds for the image of every scene that is not negative. A cosmic ray or a hot pixel breaks that
bound, and deconvolution would amplify it into the brightest object.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_tv.core.arrays import MAD_PER_SIGMA, Array
from napari_tv.core.problem import Problem

# Chosen.
_FOCUS = 0.2  # Of the PSF's peak. The bound is taken over the entries above it.
_LEEWAY = 1.5  # On the bound, since a real focus can be narrower than the stated one.
_LOOSEST_BOUND = 4.0  # Along an axis with a larger c, a spot may be as narrow as a pixel.
_SIGMAS = 10  # Times the local noise, which is known only roughly and has a long tail.
_WINDOW = 7  # The side of the square that gives the local background and noise.
_LARGEST_CLUSTER = 8  # In pixels. A longer line is rather structure under a PSF that is too wide.
_COMMON = 1e-3  # If this share of the pixels break the bound, they are single photons,
_ABOVE_COMMON = 8  # and an outlier must break it by this many times as much as they usually do.
_SAMPLED_ROWS = 64  # Of each plane, for the usual step between neighbours.
_MOST_SUSPECTS = 1 << 18  # At once, to bound the memory.


def _bounds(psf: Array) -> dict[int, float]:
    """c for each axis of the plane along which the PSF is wider than a pixel."""
    focus, bounds = psf >= _FOCUS * psf.max(), {}
    for axis in (1, 2):
        beside = ndimage.correlate1d(psf, [1, 0, 1], axis, mode="constant")[focus]
        if (psf[focus] < _LOOSEST_BOUND * beside).all():
            bounds[axis] = _LEEWAY * float(np.max(psf[focus] / beside))
    return bounds


def _squares(volume: Array, places: Array) -> Array:
    """``(count, side, side)`` round the ``places``, mirrored about the edge pixels."""
    z, *lines = places.T[:, :, None]
    offsets = np.arange(_WINDOW) - _WINDOW // 2
    y, x = (
        n - 1 - np.abs(n - 1 - np.abs(line + offsets))
        for n, line in zip(volume.shape[1:], lines, strict=True)
    )
    return volume[z[:, :, None], y[:, :, None], x[:, None, :]]


def _excesses(volume: Array, places: Array, bounds: dict[int, float], quantum: float) -> Array:
    """By how much each of these pixels breaks the bound; 0 if noise could explain that.
    ``quantum`` is the least step between two values."""
    squares = _squares(volume, places)
    middle, flat = _WINDOW // 2, squares.reshape(len(squares), -1)
    # A low quantile stands for the background, so that a spot's own light does not raise it.
    light = squares - np.quantile(flat, 0.25, axis=1)[:, None, None]
    deviation = np.abs(flat - np.median(flat, axis=1, keepdims=True))
    noise = np.maximum(np.median(deviation, axis=1) / MAD_PER_SIGMA, quantum)
    lines = {1: light[:, :, middle], 2: light[:, middle]}
    excess = np.zeros(len(places))
    for axis, bound in bounds.items():
        beside = np.maximum(lines[axis][:, middle - 1] + lines[axis][:, middle + 1], 0)
        # At an edge, the neighbour beyond it may be as bright as the bound needs.
        is_inside = (places[:, axis] > 0) & (places[:, axis] < volume.shape[axis] - 1)
        np.maximum(excess, light[:, middle, middle] - bound * beside, out=excess, where=is_inside)
    # Photon noise at the pixel's own height, for counts of which the least step is one photon.
    return excess * (excess > _SIGMAS * np.hypot(noise, np.sqrt(quantum * excess) / 2))


def _of_sample(volume: Array, bounds: dict[int, float]) -> Array:
    steps = np.abs(np.diff(volume[:, :: max(volume.shape[1] // _SAMPLED_ROWS, 1)]))
    found = np.zeros(volume.shape, bool)
    if not steps.any():
        return found
    # Where most steps are 0, as among sparse photons, the noise is about one step of the rest.
    usual = float(np.median(steps[steps > 0]))
    quantum = usual if np.median(steps) == 0 else float(steps[steps > 0].min())
    for axis in bounds:
        rise = ndimage.correlate1d(volume, [-0.5, 1, -0.5], axis, mode="mirror")
        found |= rise > _SIGMAS / 2 * usual
    if not found.any():
        return found
    suspects = np.array_split(np.argwhere(found), found.sum() // _MOST_SUSPECTS + 1)
    excess = np.concatenate([_excesses(volume, own, bounds, quantum) for own in suspects])
    least = 0.0
    if np.count_nonzero(excess) > max(_COMMON * volume.size, _LARGEST_CLUSTER):
        least = _ABOVE_COMMON * float(np.median(excess[excess > 0]))
    found[found] = excess > least
    for plane in found:
        clusters, _ = ndimage.label(plane, np.ones((3, 3)))
        plane &= (np.bincount(clusters.ravel()) <= _LARGEST_CLUSTER)[clusters]
    return found


def remark(count: int) -> str:
    subject = (
        "1 hot pixel or cosmic ray was" if count == 1 else f"{count} hot pixels or cosmic rays were"
    )
    return f"{subject} narrower than the PSF, and left out of the fit."


def without_outliers(problem: Problem) -> tuple[Problem, int]:
    """The problem with outliers narrower than its PSF taken as not observed, and their number.

    In its image they hold the median of their surroundings, from which solvers start.
    """
    image, psf = problem.image, problem.psf
    if psf is None or min(image.shape[2:]) < _WINDOW or not (bounds := _bounds(psf)):
        return problem, 0
    if psf.min() < -np.finfo(np.float32).eps * psf.max():
        return problem, 0
    found = np.any([_of_sample(sample, bounds) for sample in image], axis=0)
    if problem.valid is not None:
        found &= problem.valid
    if not found.any():
        return problem, 0
    places, image = np.argwhere(found), image.copy()
    for sample in image:
        sample[found] = np.median(_squares(sample, places), axis=(1, 2))
    valid = ~found if problem.valid is None else problem.valid & ~found
    return replace(problem, image=image, valid=valid), len(places)
