"""Showing a file with the axes, sizes, units and channels that it records: napari's reader."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.colormaps import Colormap
from napari.utils.notifications import show_info

from napari_tv.io import files, recipes
from napari_tv.io.formats.arrays import FileArray, sliceable, transposed
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel
from napari_tv.io.script import FilePart
from napari_tv.pipeline import memory
from napari_tv.viewer.sources import provenance

LayerData = tuple[Any, dict[str, Any], str]

_MOST_LAYERS = 8
"""Chosen: more channels, as in a spectral image, stay behind one slider."""
_MOST_LOADED, _LOADED_FRACTION = 2e9, 0.05
"""Chosen: a file is loaded whole up to so many bytes, and this fraction of the free memory."""
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue", "bop orange", "bop purple")
_NAMED = {
    (255, 0, 0): "red", (0, 255, 0): "green", (0, 0, 255): "blue", (0, 255, 255): "cyan",
    (255, 0, 255): "magenta", (255, 255, 0): "yellow", (255, 255, 255): "gray",
}  # fmt: skip


def _colormap(channel: Channel, default: str) -> str | Colormap:
    if channel.lut is None and not any(channel.colour or ()):
        return default
    if channel.lut is None and channel.colour in _NAMED:
        return _NAMED[channel.colour]
    return Colormap(channel.table().T / 255, name="#" + bytes(channel.colour or ()).hex())


def _loaded_if_it_fits(image: StoredImage) -> StoredImage:
    data, most = image.data, min(_MOST_LOADED, _LOADED_FRACTION * memory.available())
    if isinstance(data, FileArray) and data.size * data.dtype.itemsize < most:
        return image if image.levels else replace(image, data=np.asarray(data))
    return image


def _one_channel(image: StoredImage, index: int) -> StoredImage:
    place = (slice(None),) * image.axes.index("C") + (index,)
    data, *levels = (sliceable(array)[place] for array in (image.data, *image.levels))
    axes, channels = image.axes.replace("C", ""), image.channels[index : index + 1]
    return replace(image, data=data, levels=levels, axes=axes, channels=channels, note={})


def _layer(image: StoredImage, part: FilePart, name: str, colour: str) -> LayerData:
    """The data and attributes of one layer. Its axes are ordered as napari expects: the spatial
    ones last, followed only by RGB samples."""
    axes = image.axes
    rgb = image.length("S") in (3, 4)
    rank = {"S": 2 if rgb else 0, "Z": 1, "Y": 1, "X": 1}
    order = sorted(range(len(axes)), key=lambda axis: rank.get(axes[axis], 0))
    if order != sorted(order):
        part = part._replace(order=tuple(order))
    arrays = [transposed(array, order) for array in (image.data, *image.levels)]
    image = replace(image, data=arrays[0], axes="".join(axes[axis] for axis in order))
    letters = image.axes[:-1] if rgb else image.axes
    sizes = image.relabelled(None, image.spacing).sizes
    scale, units = zip(*(sizes.get(letter, (1.0, None)) for letter in letters), strict=True)
    metadata = {
        provenance.PART: part._asdict(),
        provenance.FACTS: provenance.encode(image, part.path),
    }
    if image.note.get("recipe"):
        metadata[recipes.KEY] = image.note["recipe"]
    state = {
        "name": name,
        "rgb": rgb,
        "multiscale": bool(image.levels),
        "scale": scale,
        "translate": [image.origin[a].step if a in image.origin else 0.0 for a in letters],
        "units": [unit or "pixel" for unit in units],
        "axis_labels": list(letters),
        "metadata": metadata,
    }
    if not rgb:
        channel = image.channels[0] if len(image.channels) == 1 else Channel()
        state |= {"colormap": _colormap(channel, colour), "contrast_limits": channel.limits}
    return arrays if image.levels else arrays[0], state, "image"


def title(path: Path, names: Sequence[str], series: int | None) -> str:
    """The file's name without its suffixes, with that of the image if the file has several."""
    stem = path.name[: len(path.name) - len(files.suffix(path) or path.suffix)] or path.name
    if series is None or len(names) < 2:
        return stem
    return f"{stem} {names[series] or f'image {series + 1}'}"


def layer_data(path: Path, image: StoredImage, series: int = 0) -> list[LayerData]:
    """The layers for an image: one, or one for each channel, in its colour and blended
    additively."""
    if len(image.axes) < 2:
        raise ValueError(f"{path} has one dimension. napari shows two or more.")
    image, name = _loaded_if_it_fits(image), title(path, image.series, series)
    part = FilePart(path=str(path.resolve()), series=int(series) if image.series[1:] else None)
    if not 1 < image.length("C") <= _MOST_LAYERS or len(image.axes) < 3:
        return [_layer(image, part, name, "gray")]
    described = []
    for index in range(image.length("C")):
        channel = _one_channel(image, index)
        label = (channel.channels[0].name if channel.channels else None) or f"channel {index}"
        place = part._replace(channel=(image.axes.index("C"), index))
        data, state, kind = _layer(channel, place, f"{name} {label}", _COLOURS[index])
        described.append((data, state | {"blending": "additive"}, kind))
    return described


def add_layers(viewer: ViewerModel, described: Sequence[LayerData]) -> list[Image]:
    """Add the layers that ``layer_data`` described, and select them all."""
    shown = [Image(data, **state) for data, state, _ in described]
    for layer in shown:
        viewer.add_layer(layer)
    viewer.layers.selection = set(shown)
    return shown


def show_file(viewer: ViewerModel, path: Path, image: StoredImage, series: int = 0) -> list[Image]:
    return add_layers(viewer, layer_data(path, image, series))


def _read(paths: str | list[str]) -> list[LayerData]:
    named = [Path(paths)] if isinstance(paths, str) else map(Path, paths)
    described = []
    for path in named:
        image = files.read_image(path, 0)
        described += layer_data(path, image)
        if len(image.series) > 1:
            show_info(
                f"{path.name} holds {len(image.series)} images, and this is the first. Choose "
                "another under 'in this file' in Plugins > Total variation > Restore."
            )
    return described


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]]:
    """The manifest names only the formats that napari cannot open, so that napari need not ask
    which reader to use. It does ask for HDF5, whose suffixes its own reader lists too."""
    return _read
