"""Saving image layers with their axes, sizes, channels and recipe: napari's writers."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import napari
import npe2
import numpy as np
from napari.layers import Image
from napari.utils.colormaps import ensure_colormap

from napari_tv.io import export, files, metadata, recipes, targets
from napari_tv.io.formats.arrays import sliceable
from napari_tv.io.identity import Inputs
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel
from napari_tv.io.targets import Losses
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer import plot, provenance, source

LayerData = tuple[Any, dict[str, Any], str]


class Saveable(NamedTuple):
    """``dtype`` is that of the raw data, which were read from ``inputs``."""

    image: StoredImage
    recipe: Recipe | None
    dtype: np.dtype
    inputs: list[Path]

    def save(
        self, target: Path, dtype: Any = None, progress: Callable[[float], None] = lambda _: None
    ) -> Losses:
        """By default in the layer's own type; or in the raw data's, for a PNG or a JPEG."""
        kind, own = targets.format_of(target), np.dtype(self.image.data.dtype)
        Inputs([member for path in self.inputs for member in files.members(path)]).check(target)
        if kind.dtypes and self.dtype.name not in (*kind.dtypes, "bool"):
            raise ValueError(
                f"{target.name} cannot hold {self.dtype.name} values, and nothing is rescaled "
                "unasked. Save a .tif or a .zarr."
            )
        if dtype is None and not kind.dtypes:
            dtype = own if own.name in targets.DTYPES else np.promote_types(own, np.float32)
        stored = targets.dtype_for(kind, self.dtype, dtype)
        return export.save(self.image, target, stored, self.recipe, progress)


def _as_shown(channel: Channel, state: Mapping[str, Any], named: bool) -> Channel:
    """With the layer's colours and display range."""
    colours = ensure_colormap(state["colormap"]).map(np.linspace(0, 1, 256))[:, :3]
    shown = channel.with_lut(np.round(255 * colours.T).astype(np.int16))
    name = channel.name or (state["name"] if named else None)
    return replace(shown, name=name, limits=metadata.limits(*state["contrast_limits"]))


def _stored(data: Any, state: Mapping[str, Any]) -> tuple[StoredImage | None, str | None]:
    """What the file says, and its path. A writer is not given the layer, which knows that."""
    if facts := state["metadata"].get(provenance.FACTS):
        return provenance.decode(facts, data), facts["path"]
    viewer = napari.current_viewer()
    for layer in viewer.layers if viewer else ():
        if layer.metadata is state["metadata"]:
            return provenance.stored(layer), provenance.path(layer)
    return None, None


def _one(data: Any, state: Mapping[str, Any], named: bool) -> Saveable:
    noted = state["metadata"]
    if noted.get("running"):
        raise ValueError(f"{state['name']} is not finished. Wait for its run, or cancel it.")
    finest = data[0] if state["multiscale"] else data
    stored, path = _stored(finest, state)
    image = source.describe_state([finest], state, stored)
    if not state["rgb"] and "C" not in image.axes:
        channel = image.channels[0] if image.channels else Channel()
        image = replace(image, channels=[_as_shown(channel, state, named)])
    is_whole = recipes.KEY in noted and not noted.get("cancelled")
    recipe = recipes.decode(noted[recipes.KEY]) if is_whole else None
    dtype = np.dtype(noted.get(provenance.FACTS, {}).get("dtype", finest.dtype))
    return Saveable(image, recipe, dtype, [Path(path)] if path else [])


def joined(layers: Sequence[LayerData]) -> Saveable:
    """Several layers become the channels of one image."""
    parts = [_one(data, state, len(layers) > 1) for data, state, _ in layers]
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
    found, recipe = [part.recipe for part in parts if part.recipe is not None], None
    if len(found) == len(parts):
        recipe = replace(Recipe.joined(found), axes=axes)
    return Saveable(
        replace(first, data=data, axes=axes, channels=channels),
        recipe,
        np.result_type(*(part.dtype for part in parts)),
        [path for part in parts for path in part.inputs],
    )


def of_layers(layers: Sequence[Image]) -> Saveable:
    return joined([layer.as_layer_data_tuple() for layer in layers])


def write_images(path: str, layers: Sequence[LayerData]) -> list[str]:
    for remark in joined(layers).save(Path(path)).remarks():
        warnings.warn(f"{Path(path).name}: {remark}.", stacklevel=2)
    return [path]


def write_folder(path: str, layers: Sequence[LayerData]) -> list[str]:
    """A file for each layer but the plot's. napari's own writer refuses the plot."""
    folder, written = Path(path), []
    folder.mkdir(parents=True, exist_ok=True)
    for data, state, kind in layers:
        name = str(
            folder / "".join(c if c.isalnum() or c in " -_()[]" else "_" for c in state["name"])
        )
        if plot.MARK in state["metadata"]:
            continue
        if kind == "image":
            written += write_images(f"{name}.tif", [(data, state, kind)])
        elif kind == "vectors":
            np.save(f"{name}.npy", data)
            written.append(f"{name}.npy")
        else:
            written += npe2.write(name, [(data, state, kind)], plugin_name="napari")
    return written
