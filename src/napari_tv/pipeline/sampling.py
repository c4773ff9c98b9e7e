"""The parts of a data set from which its automatic parameters are chosen.

A *window* is a list with a slice for each axis, and a *crop* is the image that it selects. Windows
depend on the shape alone, so a lazy array gives the same parameters as one in memory.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from napari_tv.core import validity
from napari_tv.core.arrays import Array, Shape
from napari_tv.pipeline.axes import Layout

# These sizes were chosen to give enough pixels for a stable noise estimate, and few enough to be
# read in a moment.
MOST_WHOLE_PIXELS = 1 << 22
"""An image of up to this many pixels is read whole, and a larger one is cropped."""
CROP_PIXELS, CROP_DEPTH = 1 << 19, 16
"""The size of such a crop, and the most that its shortest side has in a volume."""
_MOST_CROPS = 8
_LEAST_EMPTY_PIXELS = 16
"""Chosen: this many pixels give the noise level to about 20%."""


def spread(count: int, shape: Any, seed: int = 0) -> Array:
    """``(count, axes)``: indices into ``shape`` that cover each axis evenly, a Latin hypercube."""
    rng = np.random.default_rng(seed)
    strata = [rng.permutation(count) if axis else np.arange(count) for axis in range(len(shape))]
    return ((np.array(strata).T.reshape(count, len(shape)) + 0.5) / count * shape).astype(int)


def box(shape: Any, size: int, deepest: int) -> list[int]:
    """The sides of a box of about ``size`` pixels that fits into ``shape``.

    The sides are as equal as the shape allows, except that in a volume the shortest axis gets at
    most ``deepest``. The short axes are set first, so that the long ones make up for them.
    """
    sides = list(shape)
    for rank, axis in enumerate(np.argsort(shape, kind="stable")):
        axes_left = len(shape) - rank
        most = deepest if axes_left == 3 else round(size ** (1 / axes_left))
        sides[axis] = min(shape[axis], max(most, 1))
        size //= sides[axis]
    return sides


def _windows(layout: Layout, channel: int | None, reads_per_window: int = 1) -> list[list[slice]]:
    """The windows of a few images, or of crops of them, in one channel or in all.

    If each window is to be read several times, there are that many times fewer.
    """
    sides = [layout.shape[axis] for axis in layout.spatial]
    images = math.prod(layout.shape[axis] for axis in layout.independent)
    images //= 1 if channel is None else layout.length("C")
    if layout.pixels > MOST_WHOLE_PIXELS:
        sides, count = box(sides, CROP_PIXELS, CROP_DEPTH), _MOST_CROPS // reads_per_window
    else:
        reads = min(_MOST_CROPS, max(2, MOST_WHOLE_PIXELS // layout.pixels))
        count = min(images, reads // reads_per_window)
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
    """Read a few images ``(S, Z, Y, X)``, or crops of them, from one channel or from all. Their
    invalid pixels are NaN."""
    return [_read(array, layout, window) for window in _windows(layout, channel)]


def paired_crops(
    array: Any, layout: Layout, channel: int | None, letter: str
) -> tuple[list[Array], list[Array]]:
    """Read half as many ``crops``, and the same windows one step along the axis of this letter."""
    axis, windows = layout.axes.index(letter), _windows(layout, channel, reads_per_window=2)
    first = [_read(array, layout, window) for window in windows]
    for window in windows:
        # The partner is the previous index, except that index 0 is paired with index 1.
        start = abs(window[axis].start - 1)
        window[axis] = slice(start, start + 1)
    return first, [_read(array, layout, window) for window in windows]


def _empty_window(region: Any, layout: Layout) -> list[slice]:
    """The window for a ``region``, which has a slice for each axis or for the last spatial ones.

    The window keeps all channels and colour samples.
    """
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
    """Read the mask's bounding box, with NaN outside the mask."""
    sides: Shape = tuple(layout.shape[axis] for axis in layout.spatial)
    if mask.shape != sides[-mask.ndim :] or not mask.any():
        raise ValueError(
            f"The empty region's mask must mark some pixels and fit the spatial axes {sides}, but "
            f"it has shape {mask.shape} and marks {np.count_nonzero(mask)}."
        )
    (bounds,) = ndimage.find_objects(mask.view(np.uint8))
    other_axes = [k for k in range(len(layout.shape)) if k not in layout.spatial[-mask.ndim :]]
    part = np.asarray(array[tuple(_empty_window(bounds, layout))])
    return np.where(np.expand_dims(mask[bounds], other_axes), part, np.nan)


def empty_crops(array: Any, layout: Layout, channel: int | None, region: Any) -> list[Array] | None:
    """Read ``crops`` inside a region that the user says holds nothing but noise.

    ``region`` is a boolean mask or slices. If it is None, so is the result.
    """
    if region is None:
        return None
    if isinstance(region, np.ndarray) and region.dtype == bool:
        part = _masked(array, layout, region)
    else:
        part = array[tuple(_empty_window(region, layout))]
    inside = Layout(layout.axes, tuple(part.shape))
    if inside.pixels < _LEAST_EMPTY_PIXELS or 0 in inside.shape:
        raise ValueError(
            f"The empty region has the shape {inside.shape} inside the image {layout.shape}. It "
            f"needs {_LEAST_EMPTY_PIXELS} pixels or more."
        )
    return crops(part, inside, channel)
