"""The part of a layer that is on screen."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.viewer import layers, source

_MOST = 1 << 25
"""Of a larger view, such as a whole volume in 3-D, only this many pixels round its middle count."""


@dataclass(frozen=True)
class Region:
    """A box in one level of a layer, with a slice for each of the layer's dimensions."""

    level: int
    box: tuple[slice, ...]
    factors: tuple[float, ...]
    """How much coarser than the finest level, along each dimension."""

    def geometry(self, layer: Image) -> dict[str, Any]:
        return layers.geometry(layer, [part.start for part in self.box], np.array(self.factors))


def _bounds(viewer: ViewerModel, layer: Image) -> tuple[Array, Array]:
    """The lowest and the highest coordinates on screen, in the finest level's pixels."""
    dims, camera = viewer.dims, viewer.scene.camera
    corners = np.tile(np.array(dims.point, float), (4, 1))
    if dims.ndisplay == 2:
        half = np.array(viewer.canvas.size) / camera.zoom / 2
        signs = np.array(list(itertools.product((-1, 1), repeat=2)))
        corners[:, list(dims.displayed)] = np.array(camera.center[-2:]) + signs * half
    corners = corners[:, -layer.ndim :]
    for axis, (world, own) in enumerate(
        zip((dims.units or ())[-layer.ndim :], layer.units, strict=False)
    ):
        if world != own and world.dimensionality == own.dimensionality:
            corners[:, axis] *= (1 * world).to(own).magnitude
    inside = np.array([layer.world_to_data(corner) for corner in corners])
    return inside.min(axis=0), inside.max(axis=0)


def _displayed(viewer: ViewerModel, layer: Image) -> list[int]:
    extra = viewer.dims.ndim - layer.ndim
    return [axis - extra for axis in viewer.dims.displayed if axis >= extra]


def visible(viewer: ViewerModel, layer: Image) -> Region:
    """At the level that is displayed. It is never empty: off the layer, it is its nearest edge."""
    arrays, displayed = source.levels(layer), _displayed(viewer, layer)
    level = int(layer.data_level) if layer.multiscale else 0
    shape = np.array(arrays[level].shape[: layer.ndim])
    factors = np.array(arrays[0].shape[: layer.ndim]) / shape
    low, high = (np.floor((bound + 0.5) / factors).astype(int) for bound in _bounds(viewer, layer))
    if viewer.dims.ndisplay == 3:
        low[displayed], high[displayed] = 0, shape[displayed]
    low, high = np.clip(low, 0, shape - 1), np.clip(high, 0, shape - 1) + 1
    while math.prod((high - low).tolist()) > _MOST:
        axis = np.argmax(high - low)
        cut = (high[axis] - low[axis]) // 16 + 1
        low[axis], high[axis] = low[axis] + cut, high[axis] - cut
    box = tuple(map(slice, low.tolist(), high.tolist()))
    return Region(level, box, tuple(factors.tolist()))


def shows_all(viewer: ViewerModel, layer: Image) -> bool:
    """Whether the user has not zoomed in."""
    low, high = _bounds(viewer, layer)
    shape = source.levels(layer)[0].shape
    whole = (low[axis] <= 0 and high[axis] >= shape[axis] - 1 for axis in _displayed(viewer, layer))
    return viewer.dims.ndisplay == 2 and all(whole)
