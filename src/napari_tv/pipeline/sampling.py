"""The parts of a data set from which its automatic parameters are chosen.

The choice depends on the shape alone, so a lazy array gives the same parameters as one in memory.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv.core import validity
from napari_tv.core.arrays import Array, Shape
from napari_tv.pipeline.axes import Layout

# Chosen: enough pixels for a stable noise estimate, and few enough to read in a moment.
_WHOLE = 1 << 22  # A larger image is sampled by crops.
_CROP = 1 << 19
_CROP_DEPTH = 16
_MOST = 8
_LEAST_EMPTY = 16


def spread(count: int, shape: Any, seed: int = 0) -> Array:
    """``count`` positions below ``shape``, which cover each axis evenly: a Latin hypercube."""
    rng = np.random.default_rng(seed)
    steps = [rng.permutation(count) if axis else np.arange(count) for axis in range(len(shape))]
    return ((np.array(steps).T.reshape(count, len(shape)) + 0.5) / count * shape).astype(int)


def box(shape: Any, size: int, deepest: int) -> list[int]:
    """The sides of a box of about ``size`` pixels inside ``shape``, as even as that allows. In a
    volume the shortest axis gets at most ``deepest``."""
    sides = list(shape)
    order = np.argsort(shape, kind="stable")
    for rank, axis in enumerate(order):
        most = deepest if len(order) - rank == 3 else round(size ** (1 / (len(order) - rank)))
        sides[axis] = min(shape[axis], max(most, 1))
        size //= sides[axis]
    return sides


def _windows(layout: Layout, channel: int | None, share: int = 1) -> list[list[slice]]:
    """Where a few images, or crops of them, lie. There are ``share`` times fewer than usual."""
    sides = [layout.shape[axis] for axis in layout.spatial]
    images = math.prod(layout.shape[axis] for axis in layout.independent)
    images //= 1 if channel is None else layout.length("C")
    if layout.pixels > _WHOLE:
        sides, count = box(sides, _CROP, _CROP_DEPTH), _MOST // share
    else:
        count = min(images, _MOST // share, max(2, _WHOLE // layout.pixels) // share)
    extent = dict.fromkeys(layout.independent, 1) | dict(zip(layout.spatial, sides, strict=True))
    windows = []
    for corner in spread(count, [layout.shape[axis] - n + 1 for axis, n in extent.items()]):
        window = [slice(None)] * len(layout.shape)
        for (axis, length), start in zip(extent.items(), corner.tolist(), strict=True):
            if layout.axes[axis] == "C" and channel is not None:
                start = channel
            window[axis] = slice(start, start + length)
        windows.append(window)
    return windows


def _read(array: Any, layout: Layout, window: list[slice]) -> Array:
    image = layout.images(np.asarray(array[tuple(window)]))[(0,) * len(layout.independent)]
    return validity.with_nan(image)


def crops(array: Any, layout: Layout, channel: int | None) -> list[Array]:
    """A few images ``(S, Z, Y, X)``, or crops of them, from one channel or from all. Their invalid
    pixels are NaN."""
    return [_read(array, layout, window) for window in _windows(layout, channel)]


def paired_crops(
    array: Any, layout: Layout, channel: int | None, letter: str
) -> tuple[list[Array], list[Array]]:
    """Half as many ``crops``, and the same parts one step away along the axis with this letter."""
    axis, windows = layout.axes.index(letter), _windows(layout, channel, share=2)
    first = [_read(array, layout, window) for window in windows]
    for window in windows:
        start = abs(window[axis].start - 1)
        window[axis] = slice(start, start + 1)
    return first, [_read(array, layout, window) for window in windows]


def _empty_window(region: Any, layout: Layout) -> list[slice]:
    """``region`` has a slice for each axis, or for each of the last spatial ones."""
    parts = list(region) if isinstance(region, tuple | list) else [region]
    axes = range(len(layout.shape)) if len(parts) == len(layout.shape) else layout.spatial
    if not 0 < len(parts) <= len(axes) or not all(isinstance(part, slice) for part in parts):
        raise TypeError(
            "The empty region must be a mask, or slices such as np.s_[10:80, 20:90] for the last "
            f"spatial axes or for all axes, not {region!r:.60}."
        )
    window = [slice(None)] * len(layout.shape)
    for axis, part in zip(axes[-len(parts) :], parts, strict=True):
        if layout.axes[axis] not in "CS":
            window[axis] = part
    return window


def _masked(array: Any, layout: Layout, mask: Array) -> Array:
    """The mask's bounding box, with NaN outside the mask."""
    sides: Shape = tuple(layout.shape[axis] for axis in layout.spatial)
    if mask.shape != sides[-mask.ndim :] or not mask.any():
        raise ValueError(
            f"The empty region's mask must mark some pixels and fit the spatial axes {sides}, but "
            f"it has shape {mask.shape} and marks {np.count_nonzero(mask)}."
        )
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    others = [k for k in range(len(layout.shape)) if k not in layout.spatial[-mask.ndim :]]
    part = np.asarray(array[tuple(_empty_window(box, layout))])
    return np.where(np.expand_dims(mask[box], others), part, np.nan)


def empty_crops(array: Any, layout: Layout, channel: int | None, region: Any) -> list[Array] | None:
    """Like ``crops``, inside a region that the user says holds nothing but noise."""
    if region is None:
        return None
    if isinstance(region, np.ndarray) and region.dtype == bool:
        part = _masked(array, layout, region)
    else:
        part = array[tuple(_empty_window(region, layout))]
    inside = Layout(layout.axes, tuple(part.shape))
    if inside.pixels < _LEAST_EMPTY or 0 in inside.shape:
        raise ValueError(
            f"The empty region has the shape {inside.shape} inside the image {layout.shape}. It "
            f"needs {_LEAST_EMPTY} pixels or more."
        )
    return crops(part, inside, channel)
