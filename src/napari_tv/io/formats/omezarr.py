"""OME-Zarr: versions 0.4 and 0.5 and plain zarr arrays are read, and 0.5 is written."""

import math
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape
from napari_tv.io.image import Size, StoredImage, unit_named
from napari_tv.io.recipes import KEY
from napari_tv.pipeline.axes import SPATIAL, guessed_axes
from napari_tv.pipeline.memory import readable

_ABSURD = 1e16
_PLANE = 4096
"""An image with a longer side than this gets a pyramid."""
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}


def _checked(array: Any) -> Any:
    size, chunk = (math.prod(s) * array.dtype.itemsize for s in (array.shape, array.chunks))
    if size > _ABSURD or chunk > 1e10:
        raise ValueError(f"its header claims {readable(size)} in chunks of {readable(chunk)}")
    return array


def _letter(axis: dict[str, Any]) -> str:
    name = str(axis.get("name", "")).upper()
    return name if name in _TYPES else {"time": "T", "channel": "C"}.get(axis.get("type", ""), "Q")


def _multiscale(node: Any) -> Any:
    return (node.attrs.get("ome", node.attrs).get("multiscales") or [None])[0]


def read(path: Path) -> StoredImage:
    node: Any = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Group) and not _multiscale(node):
        members = dict(node.members())  # Such as bioformats2raw's, with its image in "0".
        images = [name for name in members if name != "OME"]
        if len(images) != 1:
            raise ValueError(f"it is a group of {sorted(images)[:6]}. Name one image inside it")
        node = members[images[0]]
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        axes = "".join(_letter({"name": name}) for name in names or ())  # type: ignore[union-attr]
        return StoredImage(_checked(node), axes if "X" in axes else guessed_axes(node.shape))
    if not (multiscale := _multiscale(node)):
        raise ValueError("it holds no multiscales metadata. Name one image inside it")
    datasets = multiscale["datasets"]
    data, *levels = (_checked(node[dataset["path"]]) for dataset in datasets)
    named = multiscale.get("axes", "tczyx"[-data.ndim :])
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in named]
    steps = np.ones(data.ndim)
    for part in (datasets[0], multiscale):
        for transform in part.get("coordinateTransformations", ()):
            steps *= transform.get("scale", 1)
    axes = "".join(map(_letter, described))
    sizes = {
        letter: Size(step, unit_named(axis.get("unit")))
        for letter, step, axis in zip(axes, steps, described, strict=True)
        if "unit" in axis or (letter in SPATIAL and (steps != 1).any()) or step != 1
    }
    return StoredImage(data, axes, sizes, levels, node.attrs.get(KEY, {}))


def order(axes: str) -> str:
    """Time, then channels and anything else, then space, as the specification demands."""
    return "".join(sorted(axes, key=lambda letter: (letter != "T", SPATIAL.find(letter))))


def create(path: Path, axes: str, shape: Shape, chunks: Shape, dtype: np.dtype) -> Any:
    """A new level. Floats hardly compress, so they are stored as they are."""
    return zarr.create_array(
        path,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=0,
        overwrite=True,
        dimension_names=_names(axes),
        config={"write_empty_chunks": True},
        compressors=None if dtype.kind == "f" else ZstdCodec(level=1),
    )


def _names(axes: str) -> list[str]:
    return [a.lower() if axes.count(a) == 1 else f"{a.lower()}{k}" for k, a in enumerate(axes)]


def _halved(source: Any, target: Any, factors: list[int]) -> None:
    def mean(block: Array, axis: Any = None) -> Array:
        threads.check_cancelled()
        values = block.mean(axis)
        return (values if block.dtype.kind == "f" else np.rint(values)).astype(block.dtype)

    blocks = da.from_array(source, tuple(np.multiply(target.chunks, factors).tolist()))
    coarse = da.coarsen(mean, blocks, dict(enumerate(factors)), trim_excess=True)
    coarse.store(target, lock=False, scheduler="threads")


def finish(path: Path, image: StoredImage) -> None:
    """Make an image of the folder whose level "0" is ``image.data``."""
    axes, levels = image.axes, [image.data]
    factors = [2 if a in "YX" else 1 for a in axes]
    while True:
        last = levels[-1]
        sides = [n for n, factor in zip(last.shape, factors, strict=True) if factor > 1]
        if len(sides) < 2 or min(sides) < 2 or max(sides) <= _PLANE // (4 if levels[1:] else 1):
            break
        shape = tuple(n // factor for n, factor in zip(last.shape, factors, strict=True))
        levels.append(create(path / str(len(levels)), axes, shape, last.chunks, last.dtype))
        _halved(last, levels[-1], factors)

    calibrated = image.relabelled(axes, image.spacing).sizes
    sizes = [calibrated.get(a, Size(1.0, None)) for a in axes]
    described = [
        {key: v for key, v in (("name", name), ("type", _TYPES.get(a)), ("unit", unit)) if v}
        for name, a, (_, unit) in zip(_names(axes), axes, sizes, strict=True)
    ]
    finest, datasets = np.array([step for step, _ in sizes]), []
    for level in range(len(levels)):
        scale = finest * np.power(factors, level)
        transforms = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": ((scale - finest) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    ome: Any = {"version": "0.5", "multiscales": [{"axes": described, "datasets": datasets}]}
    zarr.open_group(path, mode="a").attrs.update({"ome": ome, KEY: image.note})
