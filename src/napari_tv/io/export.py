"""Writing a finished image, in memory or lazy, so that its file appears whole or not at all."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten

from napari_tv.core.arrays import Array
from napari_tv.io import recipes, rehearsal, staging, targets
from napari_tv.io.formats import omezarr_writer
from napari_tv.io.formats.arrays import sliceable
from napari_tv.io.image import StoredImage
from napari_tv.io.targets import Losses
from napari_tv.pipeline.recipe import Recipe
from napari_tv.tiles import scheduling

_CHUNK = {"S": -1, "Z": 16, "Y": 1024, "X": 1024}


def _blocks(data: Any, axes: str) -> da.Array:
    """In equal blocks. A lazy array keeps their size, so that none is computed twice."""
    data = sliceable(data)
    if isinstance(data, da.Array):
        return data.rechunk(data.chunksize)
    return da.from_array(data, tuple(_CHUNK.get(a, 1) for a in axes), name=False)


def _fill(store: Any, blocks: da.Array, progress: Callable[[float], None]) -> Losses:
    counts = []

    def write(block: Array, block_info: Any = None) -> Array:
        values, *lost = staging.converted(block, store.dtype)
        store[tuple(slice(*ends) for ends in block_info[0]["array-location"])] = values
        counts.append(lost)
        return np.empty((0,) * block.ndim)

    written = blocks.map_blocks(write, meta=np.empty((0,) * blocks.ndim))
    keys = list(flatten(written.__dask_keys__()))
    scheduling.compute(written.dask, keys, None, lambda count: progress(count / len(keys)))
    clipped, missing = np.sum(counts, axis=0).tolist()
    return Losses(size=int(blocks.size), clipped=clipped, missing=missing)


def save(
    image: StoredImage,
    target: Path,
    dtype: np.dtype,
    recipe: Recipe | None,
    progress: Callable[[float], None] = lambda share: None,
) -> Losses:
    """A file of that name is replaced: the caller has asked the user."""
    kind = targets.format_of(target)
    assert kind.write is not None
    targets.check(target, overwrite=True)
    axes = kind.order(image.axes)
    blocks = _blocks(image.data, image.axes).transpose(targets.transposition(image.axes, axes))
    note = {
        "recipe": None if recipe is None else recipes.encode(recipe),
        "metadata": image.metadata_note(),
    }
    with staging.work_folder(target) as folder:
        dropped = rehearsal.rehearse(image, dtype, target, folder)
        tiles = folder / "export"
        staging.remove(tiles)
        store = omezarr_writer.create(tiles / "0", axes, blocks.shape, blocks.chunksize, dtype)
        losses = _fill(store, blocks, progress)
        draft = tiles if kind.is_store else folder / "draft"
        kind.write(draft, replace(image, data=store, axes=axes, levels=(), note=note))
        staging.publish(draft, target)
    return losses._replace(dropped=dropped)
