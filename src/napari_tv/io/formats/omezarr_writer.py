"""Writing OME-Zarr 0.5; or a plain zarr array, for axes that the specification does not allow."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape
from napari_tv.io.image import StoredImage
from napari_tv.io.recipes import KEY
from napari_tv.io.units import Size
from napari_tv.pipeline.axes import SPATIAL

_PLANE = 4096
"""Chosen: an image with a longer side gets a pyramid, down to a quarter of this."""
_SAMPLED = 512
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}


def is_ome(axes: str) -> bool:
    """Two or three axes of space, and at most one besides time."""
    spatial = sum(letter in SPATIAL for letter in axes)
    return spatial >= 2 and len(axes.replace("T", "")) - spatial <= 1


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


def strict_order(axes: str) -> str:
    if not is_ome(axes):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}. Write .zarr or .tif instead.")
    return order(axes)


def _pyramid(path: Path, image: StoredImage, factors: list[int]) -> list[Any]:
    levels = [image.data]
    while True:
        last = levels[-1]
        sides = [n for n, factor in zip(last.shape, factors, strict=True) if factor > 1]
        longest = _PLANE if len(levels) == 1 else _PLANE // 4
        if len(sides) < 2 or min(sides) < 2 or max(sides) <= longest:
            return levels
        shape = tuple(n // factor for n, factor in zip(last.shape, factors, strict=True))
        levels.append(create(path / str(len(levels)), image.axes, shape, last.chunks, last.dtype))
        _halved(last, levels[-1], factors)


def _multiscale(image: StoredImage, factors: list[int], count: int) -> dict[str, Any]:
    """An axis whose step is unknown has no unit, and the scale 1."""
    sizes = [image.sizes.get(a, Size(1.0, None)) for a in image.axes]
    axes = [
        {key: v for key, v in (("name", name), ("type", _TYPES.get(a)), ("unit", size.unit)) if v}
        for name, a, size in zip(_names(image.axes), image.axes, sizes, strict=True)
    ]
    finest = np.array([size.step for size in sizes])
    origin = [image.origin[a].step if a in image.origin else 0.0 for a in image.axes]
    datasets = []
    for level in range(count):
        scale = finest * np.power(factors, level)
        transforms = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": (origin + (scale - finest) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    return {"axes": axes, "datasets": datasets}


def _omero(image: StoredImage, coarsest: Any) -> dict[str, Any]:
    """Each channel must have a colour and a window: by default white, over a sample's range."""
    channels = []
    for k, channel in enumerate(image.channels):
        middle = {"C": k} | {a: slice(_SAMPLED) for a in "YX"}
        index = tuple(
            middle.get(a, n // 2) for a, n in zip(image.axes, coarsest.shape, strict=True)
        )
        values = np.nan_to_num(coarsest[index])
        low, high = float(values.min()), float(values.max())
        start, end = channel.limits or (low, high)
        window = {"min": min(low, start), "max": max(high, end), "start": start, "end": end}
        entry = {"color": bytes(channel.colour or (255,) * 3).hex().upper(), "window": window}
        channels.append(entry | ({"label": channel.label} if channel.name else {}))
    return {"channels": channels}


def finish(path: Path, image: StoredImage) -> None:
    """Make an image of the folder whose level "0" is ``image.data``."""
    attributes = zarr.open_group(path, mode="a").attrs
    if not is_ome(image.axes):
        attributes.update({KEY: {**image.note, "sizes": image.sizes, "origin": image.origin}})
        return
    factors = [2 if a in "YX" else 1 for a in image.axes]
    levels = _pyramid(path, image, factors)
    ome: Any = {"version": "0.5", "multiscales": [_multiscale(image, factors, len(levels))]}
    if "S" not in image.axes and any(c.name or c.colour or c.limits for c in image.channels):
        ome["omero"] = _omero(image, levels[-1])
    unknown = "".join(a for a in image.axes if a in SPATIAL and a not in image.sizes)
    attributes.update({"ome": ome, KEY: {**image.note, "unknown steps": unknown}})
