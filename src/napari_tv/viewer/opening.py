"""Showing a file with the axes, sizes and units that it records."""

from pathlib import Path

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io import recipes
from napari_tv.io.formats.arrays import FileArray, transposed
from napari_tv.io.image import StoredImage
from napari_tv.pipeline import memory

PATH = "napari_tv_path"
"""In a layer's metadata: the file whose ``read_image(...).data`` is the layer's data."""


def show_file(viewer: ViewerModel, path: Path, image: StoredImage) -> Image:
    axes, data = image.axes, image.data
    if len(axes) < 2:
        raise ValueError(f"{path} has one dimension. napari shows two or more.")
    comfortable = min(2e9, memory.available() / 20)
    if isinstance(data, FileArray) and data.size * data.dtype.itemsize < comfortable:
        data = data if image.levels else np.asarray(data)
    rgb = "S" in axes and data.shape[axes.index("S")] in (3, 4)
    rank = {"S": 2 if rgb else 0, "Z": 1, "Y": 1, "X": 1}
    order = sorted(range(len(axes)), key=lambda axis: rank.get(axes[axis], 0))
    order = order if "S" in axes or axes[-1] not in "ZYX" else sorted(order)
    arrays = [transposed(array, order) for array in (data, *image.levels)]
    letters = [axes[axis] for axis in order if not (rgb and axes[axis] == "S")]
    sizes = image.relabelled(axes, image.spacing).sizes
    scale, units = zip(*(sizes.get(letter, (1.0, None)) for letter in letters), strict=True)
    metadata = {PATH: path.resolve()} if order == sorted(order) else {}
    if "recipe" in image.note:
        metadata[recipes.KEY] = image.note["recipe"]
    layer = Image(
        arrays if image.levels else arrays[0],
        name=path.name.split(".")[0] or path.name,
        rgb=rgb,
        multiscale=bool(image.levels),
        scale=scale,
        units=[unit or "pixel" for unit in units],
        axis_labels=letters,
        metadata=metadata,
    )
    viewer.add_layer(layer)
    return layer
