"""The part of a layer that is on screen."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.io.formats.arrays import sliceable
from napari_tv.io.image import StoredImage
from napari_tv.io.units import Size
from napari_tv.viewer.sources import meaning

_MOST_PIXELS = 1 << 25
"""Chosen: a larger view, such as a whole volume in 3-D, is cut to this size round its middle."""
_OVERVIEW_FRACTION = 0.8
"""Of each side of a layer. Chosen: napari fits the view to the first layer, and then narrows the
canvas to make room for that layer's controls."""


def geometry(
    source: Image, corner: Sequence[float] | None = None, factors: Any = 1.0
) -> dict[str, Any]:
    """The attributes that lay a new layer exactly over the source.

    With a ``corner``, the new layer begins at that pixel of a level that is coarser by ``factors``.
    """
    translate = source.translate
    if corner is not None:
        centre = np.add(corner, 0.5) * factors - 0.5
        translate = source.affine.inverse(source.data_to_world(centre))
    return {
        "scale": source.scale * factors,
        "translate": np.asarray(translate, float),
        "rotate": source.rotate,
        "shear": source.shear,
        "affine": source.affine.affine_matrix,
        "units": source.units,
        "axis_labels": source.axis_labels,
    }


@dataclass(frozen=True)
class Region:
    """A box in one level of a layer, with a slice for each of the layer's dimensions."""

    level: int
    box: tuple[slice, ...]
    factors: tuple[float, ...]
    """The ratio of this level's pixel size to the finest level's, along each dimension."""

    def geometry(self, layer: Image) -> dict[str, Any]:
        return geometry(layer, [part.start for part in self.box], np.array(self.factors))

    def cut_from(self, image: StoredImage) -> StoredImage:
        """This part of the image, with its own origin. The region must be one of the finest level,
        and cut only spatial axes."""
        origin = dict(image.origin)
        for letter, part in zip(image.axes, self.box, strict=False):
            if part.start and letter in image.sizes:
                step, unit = image.sizes[letter]
                origin[letter] = Size(origin.get(letter, (0.0,))[0] + part.start * step, unit)
        return replace(image, data=sliceable(image.data)[self.box], levels=(), origin=origin)

    def across(self, other: "Region", axes: Sequence[int]) -> "Region":
        """A region of the finest level that has the other's extent along these axes, and this one's
        along the rest."""
        box = [
            slice(round(part.start * factor), round(part.start * factor) + part.stop - part.start)
            for part, factor in zip(self.box, self.factors, strict=True)
        ]
        for axis in axes:
            box[axis] = other.box[axis]
        return Region(level=0, box=tuple(box), factors=other.factors)


def in_pixels(viewer: ViewerModel, layer: Image, points: Array) -> Array:
    """Convert points from the viewer's world to the pixels of the layer's finest level."""
    points, units = points[:, -layer.ndim :].copy(), (viewer.dims.units or ())[-layer.ndim :]
    for axis, (world, unit) in enumerate(zip(units, layer.units, strict=False)):
        if world != unit and world.dimensionality == unit.dimensionality:
            points[:, axis] *= (1 * world).to(unit).magnitude
    return np.array([layer.world_to_data(point) for point in points])


def _bounds(viewer: ViewerModel, layer: Image) -> tuple[Array, Array]:
    """The lowest and the highest coordinates on screen, in the finest level's pixels."""
    dims, camera = viewer.dims, viewer.scene.camera
    corners = np.tile(np.array(dims.point, float), (4, 1))
    if dims.ndisplay == 2:
        half = np.array(viewer.canvas.size) / camera.zoom / 2
        signs = np.array(list(itertools.product((-1, 1), repeat=2)))
        corners[:, list(dims.displayed)] = np.array(camera.center[-2:]) + signs * half
    inside = in_pixels(viewer, layer, corners)
    return inside.min(axis=0), inside.max(axis=0)


def displayed_axes(viewer: ViewerModel, layer: Image) -> list[int]:
    """The layer's axes that span the canvas."""
    extra = viewer.dims.ndim - layer.ndim
    return [axis - extra for axis in viewer.dims.displayed if axis >= extra]


def visible(viewer: ViewerModel, layer: Image) -> Region:
    """The part of the layer that is on screen, in the level that is displayed. It is never empty:
    if the view is beside the layer, it is the layer's nearest edge."""
    arrays, displayed = meaning.levels(layer), displayed_axes(viewer, layer)
    level = int(layer.data_level) if layer.multiscale else 0
    shape = np.array(arrays[level].shape[: layer.ndim])
    factors = np.array(arrays[0].shape[: layer.ndim]) / shape
    low, high = (np.floor((bound + 0.5) / factors).astype(int) for bound in _bounds(viewer, layer))
    if viewer.dims.ndisplay == 3:
        low[displayed], high[displayed] = 0, shape[displayed]
    low, high = np.clip(low, 0, shape - 1), np.clip(high, 0, shape - 1) + 1
    while math.prod((high - low).tolist()) > _MOST_PIXELS:
        axis = np.argmax(high - low)
        cut = (high[axis] - low[axis]) // 16 + 1
        low[axis], high[axis] = low[axis] + cut, high[axis] - cut
    box = tuple(map(slice, low.tolist(), high.tolist()))
    return Region(level=level, box=box, factors=tuple(factors.tolist()))


def shows_all(viewer: ViewerModel, layer: Image) -> bool:
    """Whether the view shows about the whole layer, which means that the user has not zoomed in."""
    low, high = _bounds(viewer, layer)
    axes = displayed_axes(viewer, layer)
    last = np.take(meaning.levels(layer)[0].shape, axes) - 1
    seen = np.minimum(high[axes], last) - np.maximum(low[axes], 0)
    return viewer.dims.ndisplay == 2 and bool((seen >= _OVERVIEW_FRACTION * last).all())
