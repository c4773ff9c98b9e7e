"""The parts of a data set from which its automatic parameters are chosen.

The choice depends on the shape alone, so a lazy array gives the same parameters as one in memory.
"""

import math
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.pipeline.axes import Layout

# Chosen: enough pixels for a stable noise estimate, and few enough to read in a moment.
_WHOLE = 1 << 22  # A larger image is sampled by crops.
_CROP = 1 << 19
_CROP_DEPTH = 16
_MOST = 8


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


def crops(array: Any, layout: Layout, channel: int | None) -> list[Array]:
    """A few images ``(S, Z, Y, X)``, or crops of them, from one channel or from all."""
    sides = [layout.shape[axis] for axis in layout.spatial]
    images = math.prod(layout.shape[axis] for axis in layout.independent)
    images //= 1 if channel is None else layout.length("C")
    if layout.pixels > _WHOLE:
        sides, count = box(sides, _CROP, _CROP_DEPTH), _MOST
    else:
        count = min(images, _MOST, max(2, _WHOLE // layout.pixels))
    extent = dict.fromkeys(layout.independent, 1) | dict(zip(layout.spatial, sides, strict=True))
    room = [layout.shape[axis] - length + 1 for axis, length in extent.items()]
    found = []
    for corner in spread(count, room):
        window = [slice(None)] * len(layout.shape)
        for (axis, length), start in zip(extent.items(), corner.tolist(), strict=True):
            if layout.axes[axis] == "C" and channel is not None:
                start = channel
            window[axis] = slice(start, start + length)
        found.append(
            layout.images(np.asarray(array[tuple(window)]))[(0,) * len(layout.independent)]
        )
    return found
