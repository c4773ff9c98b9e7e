"""Regions that the user draws on a Shapes layer."""

from typing import NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_tv.pipeline.axes import SPATIAL
from napari_tv.viewer.display import layers
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.sources.region import Region, geometry

EMPTY = "napari_tv_empty"
"""A key in the metadata of a Shapes layer that marks an empty region, and so limits no run."""


def new_layer(viewer: ViewerModel, image: Image, name: str, colour: str) -> Shapes:
    """Add a Shapes layer in the image's pixel coordinates, selected and ready for a rectangle."""
    width = max(meaning.levels(image)[0].shape[: image.ndim][-2:]) / 300
    look = {"face_color": "transparent", "edge_color": colour, "edge_width": width}
    shapes = Shapes(name=name, ndim=image.ndim, metadata={EMPTY: True}, **look, **geometry(image))
    layers.add(viewer, shapes)
    viewer.layers.selection.active = shapes
    shapes.mode = "add_rectangle"
    return shapes


def box(shapes: Shapes, image: Image, which: int = -1) -> tuple[slice, ...] | None:
    """The bounding box of a shape in the image's pixels, or None if there is no shape. Along an
    axis that the shape does not span, the box has one plane."""
    if not shapes.nshapes:
        return None
    corners = np.array([shapes.data_to_world(corner) for corner in shapes.data[which]])
    corners, lacking = corners[:, -image.ndim :], max(image.ndim - shapes.ndim, 0)
    inside = np.array([image.world_to_data(c) for c in np.pad(corners, [(0, 0), (lacking, 0)])])
    shape = meaning.levels(image)[0].shape
    low = np.clip(np.round(inside.min(axis=0)), 0, shape[: image.ndim]).astype(int)
    high = np.clip(np.round(inside.max(axis=0)) + 1, 0, shape[: image.ndim]).astype(int)
    low[:lacking], high[:lacking] = 0, shape[:lacking]
    return (*map(slice, low.tolist(), high.tolist()), *(slice(0, n) for n in shape[image.ndim :]))


class Limit(NamedTuple):
    """The ``region`` that a run is limited to, and the layer of ``shapes`` that it was drawn in."""

    shapes: Shapes
    region: Region


def limit(viewer: ViewerModel, image: Image, axes: str) -> Limit | None:
    """The rectangle that limits a run on this image, if there is one.

    It is the selected rectangle, or else the last, of the topmost visible Shapes layer that has one
    on the image. It limits only the spatial axes that it was drawn across.
    """
    shape = meaning.levels(image)[0].shape[: image.ndim]
    for shapes in reversed(viewer.layers):
        if not isinstance(shapes, Shapes) or not shapes.visible or EMPTY in shapes.metadata:
            continue
        drawn = [k for k, kind in enumerate(shapes.shape_type) if kind == "rectangle"]
        if not drawn:
            continue
        which = max(set(drawn) & set(shapes.selected_data) or drawn)
        spanned = np.ptp(shapes.data[which], axis=0)[-image.ndim :] > 0
        spanned = np.pad(spanned, (image.ndim - len(spanned), 0))
        parts = zip(box(shapes, image, which) or (), spanned, axes, shape, strict=False)
        inside = tuple(part if cut and a in SPATIAL else slice(0, n) for part, cut, a, n in parts)
        if all(part.stop > part.start for part in inside):
            region = Region(level=0, box=inside, factors=(1.0,) * image.ndim)
            return Limit(shapes=shapes, region=region)
    return None
