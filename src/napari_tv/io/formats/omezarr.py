"""Reading OME-Zarr 0.4 and 0.5, and plain zarr arrays. Each image of a plate or of another
collection is a series."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_tv.io import metadata
from napari_tv.io.catalogue import Catalogue, Refusal
from napari_tv.io.formats import ome_xml, raw, zarr_chunks
from napari_tv.io.formats.ome_xml import Described
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel
from napari_tv.io.recipes import KEY
from napari_tv.io.units import Size, unit_named
from napari_tv.pipeline.axes import SPATIAL, axes_named, letter_for
from napari_tv.pipeline.memory import readable

# Chosen: no real store or chunk has more bytes.
_LARGEST_STORE, _LARGEST_CHUNK = 1e16, 1e10
_DEEPEST = 4


def _checked(array: Any) -> Any:
    size, chunk = (math.prod(s) * array.dtype.itemsize for s in (array.shape, array.chunks))
    if size > _LARGEST_STORE or chunk > _LARGEST_CHUNK:
        raise Refusal(f"its header claims {readable(size)} in chunks of {readable(chunk)}")
    return array


def _letters(axes: list[dict[str, Any]]) -> str:
    letters = []
    for axis in axes:
        name, kind = str(axis.get("name", "")), axis.get("type")
        letter = "S" if name == "s" else letter_for(name)
        letter = letter or {"time": "T", "channel": "C"}.get(kind or "", "Q")
        letters.append("Q" if letter in letters else letter)
    spare = [a for a in SPATIAL if a not in letters]
    for k in reversed(range(len(axes))):
        if letters[k] == "Q" and axes[k].get("type") == "space" and spare:
            letters[k] = spare.pop()
    return "".join(letters)


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)


def _images(node: Any, depth: int = 0) -> Iterator[Any]:
    """The multiscale groups and bare arrays under a node: wells by row and column, then fields."""
    if isinstance(node, zarr.Array) or _ome(node).get("multiscales"):
        yield node
    elif depth < _DEEPEST:
        # bioformats2raw keeps its XML in a folder that is no group, which zarr warns of.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at OME is not recognized")
            members = dict(node.members())
        for name in sorted(set(members) - {"OME", "labels", "tables"}, key=lambda n: (len(n), n)):
            yield from _images(members[name], depth + 1)


def _bare(array: Any, note: dict[str, Any]) -> StoredImage:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if (axes := axes_named(names or ())) is None:
        return raw.unlabelled(_checked(array))
    if not set(axes) & set(SPATIAL):
        axes = axes[:-2] + "YX"[-len(axes) :]
    sizes, origin = (
        {a: Size(*v) for a, v in note.get(key, {}).items()} for key in ("sizes", "origin")
    )
    return StoredImage(_checked(array), axes, sizes, note=note, origin=origin)


def _channels(group: Any) -> list[Channel]:
    return [
        Channel(
            name=own.get("label"),
            colour=metadata.hex_colour(own.get("color")),
            limits=metadata.limits(*map(own.get("window", {}).get, ("start", "end"))),
        )
        for own in _ome(group).get("omero", {}).get("channels", ())
    ]


def _multiscale(group: Any) -> StoredImage:
    multiscale = _ome(group)["multiscales"][0]
    datasets = multiscale["datasets"]
    data, *levels = (_checked(group[dataset["path"]]) for dataset in datasets)
    system = multiscale.get("coordinateSystems", [multiscale])[0]  # Version 0.6 names them there.
    named = system.get("axes", "tczyx"[-data.ndim :])
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in named]
    steps, shifts = np.ones(data.ndim), np.zeros(data.ndim)
    for part in (datasets[0], multiscale):
        for transform in part.get("coordinateTransformations", ()):
            steps *= transform.get("scale", 1)
            shifts = shifts * transform.get("scale", 1) + transform.get("translation", 0)
    axes, sizes, origin, note = _letters(described), {}, {}, group.attrs.get(KEY, {})
    scaled = set(SPATIAL) - set(note.get("unknown steps", "")) if (steps != 1).any() else set()
    for letter, step, shift, axis in zip(axes, steps, shifts, described, strict=True):
        unit = unit_named(axis.get("unit"))
        origin[letter] = Size(shift, unit)
        if unit or step != 1 or letter in scaled:
            sizes[letter] = Size(step, unit)
    remarks = []
    if others := len(_ome(group)["multiscales"]) - 1:
        remarks.append(f"{others} further pyramids of this image are left out")
    if "labels" in group:
        remarks.append("its label images are left out")
    return StoredImage(
        data,
        axes,
        sizes,
        levels,
        note=note,
        origin=origin,
        channels=_channels(group),
        remarks=tuple(remarks),
    )


def _completed(image: StoredImage, stated: Described) -> StoredImage:
    """With what bioformats2raw keeps in OME-XML. The display stays the zarr's own."""
    channels = stated.channels or image.channels
    if len(channels) == len(image.channels):
        channels = [
            replace(
                own,
                name=own.name or shown.name,
                colour=own.colour or shown.colour,
                limits=shown.limits,
            )
            for own, shown in zip(channels, image.channels, strict=True)
        ]
    return replace(
        image,
        sizes=stated.sizes | dict(image.sizes),
        channels=channels,
        microscope=stated.microscope,
    )


def _xml_by_path(path: Path, listed: list[str], found: list[str]) -> dict[str, Described]:
    """OME-NGFF pairs the XML's images with the list of series, or else with the groups 0, 1, ..."""
    if not (xml := path / "OME" / "METADATA.ome.xml").is_file():
        return {}
    described = ome_xml.images(ome_xml.parse(xml.read_bytes()))
    if len(described) == len(found) == 1:
        return {found[0]: described[0]}
    paths = listed or [str(k) for k in range(len(described))]
    return dict(zip(paths, described, strict=True)) if len(paths) == len(described) else {}


def catalogue(path: Path) -> Catalogue:
    root: Any = zarr.open(path, mode="r")
    nodes = {node.path: node for node in _images(root)}
    has_list = isinstance(root, zarr.Group) and "OME" in root
    listed = [str(name) for name in _ome(root["OME"]).get("series", ())] if has_list else []
    names = list(dict.fromkeys([*listed, *nodes]))
    described = _xml_by_path(path, listed, list(nodes))

    def read(series: int) -> StoredImage:
        if (node := nodes.get(names[series])) is None:
            raise Refusal(f"its series {names[series]} is listed, but was not stored")
        is_bare = isinstance(node, zarr.Array)
        image = _bare(node, root.attrs.get(KEY, {})) if is_bare else _multiscale(node)
        finest = node if is_bare else node[_ome(node)["multiscales"][0]["datasets"][0]["path"]]
        image = image.remarked(*zarr_chunks.loss_remarks(path, finest))
        return _completed(image, described[node.path]) if node.path in described else image

    return Catalogue(names=names, read=read)
