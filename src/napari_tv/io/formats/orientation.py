"""Turning an image upright by the orientation that TIFF and EXIF state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tv.io.formats import arrays
from napari_tv.io.image import StoredImage

_FLIPS = {2: "X", 3: "YX", 4: "Y", 5: "", 6: "Y", 7: "YX", 8: "X"}
"""For each orientation, the stored axes that are flipped."""
TRANSPOSED = 5
"""The orientation in which Y and X change places. In all higher ones they do so after the flips."""


def each_level(image: StoredImage, change: Callable[[Any], Any], **others: Any) -> StoredImage:
    data, *levels = (change(arrays.sliceable(a)) for a in (image.data, *image.levels))
    return replace(image, data=data, levels=levels, **others)


def upright(image: StoredImage, orientation: Any) -> StoredImage:
    if orientation not in _FLIPS or not {"Y", "X"} <= set(image.axes):
        return image
    y, x = image.axes.index("Y"), image.axes.index("X")
    flips = tuple(slice(None, None, -1 if a in _FLIPS[orientation] else 1) for a in image.axes)
    if orientation < TRANSPOSED:
        return each_level(image, lambda data: data[flips])
    return each_level(
        image,
        lambda data: np.swapaxes(data[flips], y, x),
        sizes={{"Y": "X", "X": "Y"}.get(a, a): size for a, size in image.sizes.items()},
        photo=replace(image.photo, dpi=image.photo.dpi[::-1]),
    )
