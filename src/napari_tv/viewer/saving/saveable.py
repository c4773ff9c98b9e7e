"""Saving image layers with their axes, sizes, channels and recipe."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import napari
import numpy as np
from napari.layers import Image
from napari.utils.colormaps import ensure_colormap

from napari_tv.io import export, files, metadata, recipes, targets
from napari_tv.io.formats.arrays import sliceable
from napari_tv.io.identity import Inputs
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.display.layers import source_of
from napari_tv.viewer.sources import meaning, provenance

LayerData = tuple[Any, dict[str, Any], str]


class Saveable(NamedTuple):
    """An image that is ready to be written.

    Attributes
    ----------
    image, recipe
        The pixels with their metadata, and the recipe that made them, if there is one.
    dtype, inputs
        The type of the raw data, and the files that they were read from.
    remarks
        What the file will lack.
    """

    image: StoredImage
    recipe: Recipe | None
    dtype: np.dtype
    inputs: list[Path]
    remarks: tuple[str, ...] = ()

    def check(self, target: Path) -> None:
        """Raise if the target is an input, or if its format cannot hold the image."""
        kind = targets.format_of(target)
        Inputs([member for path in self.inputs for member in files.members(path)]).check(target)
        if kind.dtypes and self.dtype.name not in (*kind.dtypes, "bool"):
            raise ValueError(
                f"{target.name} cannot hold {self.dtype.name} values, and nothing is rescaled "
                "unasked. Save a .tif or a .zarr."
            )
        kind.order(self.image.axes)

    def save(
        self, target: Path, dtype: Any = None, progress: Callable[[float], None] = lambda _: None
    ) -> list[str]:
        """Write the file, and return what was lost, in words. By default the values keep the
        layer's type, but a PNG or a JPEG gets that of the raw data."""
        self.check(target)
        kind, present = targets.format_of(target), np.dtype(self.image.data.dtype)
        if dtype is None and not kind.dtypes:
            dtype = (
                present if present.name in targets.DTYPES else np.promote_types(present, np.float32)
            )
        stored = targets.dtype_for(kind, self.dtype, dtype)
        losses = export.save(self.image, target, stored, self.recipe, progress)
        return [*losses.remarks(), *self.remarks]


def _as_shown(channel: Channel, state: Mapping[str, Any], named: bool) -> Channel:
    """The channel with the layer's colours and contrast limits. If it is to be ``named`` and has no
    name, it gets the layer's."""
    colours = ensure_colormap(state["colormap"]).map(np.linspace(0, 1, 256))[:, :3]
    shown = channel.with_lut(np.round(255 * colours.T).astype(np.int16))
    name = channel.name or (state["name"] if named else None)
    return replace(shown, name=name, limits=metadata.limits(*state["contrast_limits"]))


def _stored(data: Any, state: Mapping[str, Any]) -> tuple[StoredImage | None, str | None]:
    """What the layer's file says, and its path. napari does not give a writer the layer itself, so
    a layer from another reader is looked up in the viewer."""
    if facts := state["metadata"].get(provenance.FACTS):
        return provenance.decode(facts, data), facts["path"]
    viewer = napari.current_viewer()
    for layer in viewer.layers if viewer else ():
        if layer.metadata is state["metadata"]:
            return provenance.stored(layer), provenance.path(layer)
    return None, None


def _is_upright(state: Mapping[str, Any]) -> bool:
    """Whether the layer is neither rotated nor sheared, which no file of ours records."""
    linear = meaning.to_world(state)[:-1, :-1]
    return bool(
        np.allclose(linear / np.linalg.norm(linear, axis=0), np.diag(np.sign(np.diag(linear))))
    )


def _of_layer(data: Any, state: Mapping[str, Any], named: bool) -> Saveable:
    noted = state["metadata"]
    if noted.get("running"):
        raise ValueError(f"{state['name']} is not finished. Wait for its run, or cancel it.")
    finest = data[0] if state["multiscale"] else data
    stored, path = _stored(finest, state)
    image = meaning.describe_state([finest], state, stored)
    if not state["rgb"] and "C" not in image.axes:
        channel = image.channels[0] if image.channels else Channel()
        image = replace(image, channels=[_as_shown(channel, state, named)])
    is_finished = recipes.KEY in noted and not noted.get("cancelled")
    recipe = recipes.decode(noted[recipes.KEY]) if is_finished else None
    dtype = np.dtype(noted.get(provenance.FACTS, {}).get("dtype", finest.dtype))
    remarks = []
    if noted.get("cancelled"):
        remarks.append(f"the run of '{state['name']}' was cancelled, so it is unfinished")
    if not _is_upright(state):
        remarks.append("the file does not record the layer's rotation or shear")
    inputs = [Path(path)] if path else []
    return Saveable(image=image, recipe=recipe, dtype=dtype, inputs=inputs, remarks=(*remarks,))


def joined(layers: Sequence[LayerData]) -> Saveable:
    """One image from the data and attributes of layers. Several layers become its channels."""
    parts = [_of_layer(data, state, len(layers) > 1) for data, state, _ in layers]
    first = parts[0].image
    if len(parts) == 1:
        return parts[0]
    kinds = {(p.image.axes, tuple(p.image.data.shape), p.image.spacing) for p in parts}
    if len(kinds) > 1 or "C" in first.axes:
        raise ValueError("These layers are not the channels of one image. Save them one by one.")
    axis = max(first.axes.find("Y"), 0)  # As ImageJ orders them.
    axes = first.axes[:axis] + "C" + first.axes[axis:]
    arrays = [sliceable(part.image.data) for part in parts]
    data = da.stack(
        [a if isinstance(a, da.Array) else da.from_array(a, name=False) for a in arrays], axis
    )
    channels = [channel for part in parts for channel in part.image.channels]
    remarks = list(dict.fromkeys(remark for part in parts for remark in part.remarks))
    recipes_used = [part.recipe for part in parts if part.recipe is not None]
    recipe = _joined_recipe(recipes_used, axes) if len(recipes_used) == len(parts) else None
    if recipes_used and recipe is None:
        remarks.append("the channels were not restored alike, so the file holds no recipe")
    return Saveable(
        image=replace(first, data=data, axes=axes, channels=channels),
        recipe=recipe,
        dtype=np.result_type(*(part.dtype for part in parts)),
        inputs=[path for part in parts for path in part.inputs],
        remarks=(*remarks,),
    )


def _joined_recipe(channels: Sequence[Recipe], axes: str) -> Recipe | None:
    """One recipe for all the channels, or None if they differ in more than their values."""
    try:
        return replace(Recipe.joined(channels), axes=axes)
    except ValueError:
        return None


def of_layers(layers: Sequence[Image]) -> Saveable:
    """Like ``joined``, from the layers themselves, whose files are known whichever reader opened
    them."""
    described = []
    for layer in layers:
        data, state, kind = layer.as_layer_data_tuple()
        if provenance.FACTS not in layer.metadata and (stored := provenance.stored(layer)):
            facts = provenance.encode(stored, provenance.path(layer))
            state = state | {"metadata": {**layer.metadata, provenance.FACTS: facts}}
        if (source := source_of(layer)) is not None:  # A channel is not named after the model.
            state = state | {"name": source.name}
        described.append((data, state, kind))
    return joined(described)
