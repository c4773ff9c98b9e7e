"""Finding the layers that are the channels of one image."""

from collections.abc import Iterable

import numpy as np
from napari.layers import Image

from napari_tv.viewer.sources import meaning, provenance


def _of_one_file(layer: Image, others: list[Image]) -> list[Image]:
    """The layers that were read from the same image of the same file, in the file's order. A file
    that was opened twice has two sets of layers, and the one with this layer is returned."""
    wanted = provenance.part(layer)
    if wanted is None or not wanted.channel:
        return []
    openings: list[dict[int, Image]] = []
    for other in others:
        place = provenance.part(other)
        if place and place.channel and (place.path, place.series) == (wanted.path, wanted.series):
            free = next((each for each in openings if place.channel[1] not in each), None)
            if free is None:
                openings.append(free := {})
            free[place.channel[1]] = other
    opening = next((each for each in openings if layer in each.values()), {})
    return [opening[index] for index in sorted(opening)]


def _of_one_array(layer: Image, others: list[Image]) -> list[Image]:
    """The layers that napari's ``channel_axis`` split from the same array. They are views of that
    array, and all but the first have additive blending."""
    if not isinstance(layer.data, np.ndarray) or (base := layer.data.base) is None:
        return []
    views: dict[int, Image] = {}
    for other in others:
        if isinstance(other.data, np.ndarray) and other.data.base is base:
            views.setdefault(other.data.ctypes.data, other)
    siblings = [views[address] for address in sorted(views)]
    is_split = all(other.blending == "additive" for other in siblings[1:])
    return siblings if is_split and layer in siblings else []


def of(layer: Image, candidates: Iterable[Image]) -> list[Image]:
    """The layer and the other channels of its image, in that image's order."""
    shape = meaning.levels(layer)[0].shape
    others = [other for other in candidates if meaning.levels(other)[0].shape == shape]
    return _of_one_file(layer, others) or _of_one_array(layer, others) or [layer]


def names(layer: Image, count: int) -> list[str]:
    """A name for each of the ``count`` channels that were restored from this layer. They are
    numbered if the file names none, or if the user has changed the layer's axes since."""
    if count == 1:
        return [layer.name]
    stated = [channel.name for channel in meaning.describe(layer).channels]
    given = stated if len(stated) == count else [None] * count
    return [name or f"channel {index}" for index, name in enumerate(given)]
