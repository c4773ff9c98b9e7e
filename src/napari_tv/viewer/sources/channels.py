"""Finding the layers that are the channels of one image."""

from collections.abc import Iterable

import numpy as np
from napari.layers import Image

from napari_tv.viewer.sources import meaning, provenance


def _of_one_file(layer: Image, others: list[Image]) -> list[Image]:
    """In the file's order. If the file was opened twice, the layers of this opening."""
    own = provenance.part(layer)
    if own is None or not own.channel:
        return []
    openings: list[dict[int, Image]] = []
    for other in others:
        part = provenance.part(other)
        if part and part.channel and (part.path, part.series) == (own.path, own.series):
            free = next((each for each in openings if part.channel[1] not in each), None)
            if free is None:
                openings.append(free := {})
            free[part.channel[1]] = other
    opening = next((each for each in openings if layer in each.values()), {})
    return [opening[index] for index in sorted(opening)]


def _of_one_array(layer: Image, others: list[Image]) -> list[Image]:
    """``channel_axis`` gives views of one array, and all but the first add their light."""
    if not isinstance(layer.data, np.ndarray) or (base := layer.data.base) is None:
        return []
    views: dict[int, Image] = {}
    for other in others:
        if isinstance(other.data, np.ndarray) and other.data.base is base:
            views.setdefault(other.data.ctypes.data, other)
    found = [views[address] for address in sorted(views)]
    is_split = all(other.blending == "additive" for other in found[1:])
    return found if is_split and layer in found else []


def of(layer: Image, candidates: Iterable[Image]) -> list[Image]:
    """The layer and its fellow channels, in the order of the image that they were split from."""
    shape = meaning.levels(layer)[0].shape
    others = [other for other in candidates if meaning.levels(other)[0].shape == shape]
    return _of_one_file(layer, others) or _of_one_array(layer, others) or [layer]


def names(layer: Image) -> list[str]:
    """Of each channel in the layer, which has several if it has an axis of channels."""
    image = meaning.describe(layer)
    if (count := image.length("C")) == 1:
        return [layer.name]
    given = [channel.name for channel in image.channels] or [None] * count
    return [name or f"channel {index}" for index, name in enumerate(given)]
