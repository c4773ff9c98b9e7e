"""Regions that the user draws on a Shapes layer."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_tv.viewer import layers, source


def new_layer(viewer: ViewerModel, image: Image, name: str, colour: str) -> Shapes:
    """Selected and ready for a rectangle, in the image's own pixels."""
    width = max(source.levels(image)[0].shape[: image.ndim][-2:]) / 300
    look = {"face_color": "transparent", "edge_color": colour, "edge_width": width}
    shapes = Shapes(name=name, ndim=image.ndim, **look, **layers.geometry(image))
    layers.add(viewer, shapes, select=True)
    shapes.mode = "add_rectangle"
    return shapes


def box(shapes: Shapes, image: Image) -> tuple[slice, ...] | None:
    """The pixels round the last shape: one plane along the axes that it does not span. None if
    there is no shape."""
    if not shapes.nshapes:
        return None
    corners = np.array([shapes.data_to_world(corner) for corner in shapes.data[-1]])
    lacking = max(image.ndim - shapes.ndim, 0)
    inside = np.array([image.world_to_data(c) for c in np.pad(corners, [(0, 0), (lacking, 0)])])
    shape = source.levels(image)[0].shape
    low = np.clip(np.round(inside.min(axis=0)), 0, shape[: image.ndim]).astype(int)
    high = np.clip(np.round(inside.max(axis=0)) + 1, 0, shape[: image.ndim]).astype(int)
    low[:lacking], high[:lacking] = 0, shape[:lacking]
    return (*map(slice, low.tolist(), high.tolist()), *(slice(0, n) for n in shape[image.ndim :]))
