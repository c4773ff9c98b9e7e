"""The dask graph that restores a data set tile by tile."""

import itertools
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph

from napari_tv.core import threads
from napari_tv.core.arrays import Array, Shape
from napari_tv.models.base import Model
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import stated_axes
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.setup import Setup, as_image, is_lazy
from napari_tv.tiles.tiling import Tiling

Sink = Callable[[Shape, Result], Any]
Skip = Callable[[Shape, Array], bool]
"""Whether a tile with this input needs no restoring."""


class _Stretch(NamedTuple):
    """Consecutive indices along one axis, which lie in one block of the input."""

    block: int
    in_block: slice
    in_tile: slice


def _stretches(indices: Array, edges: Array | None = None) -> list[_Stretch]:
    """``edges`` are those of the blocks."""
    edges = np.zeros(1, int) if edges is None else edges
    blocks = np.searchsorted(edges, indices, "right") - 1
    breaks = np.flatnonzero((np.diff(indices) != 1) | (np.diff(blocks) != 0)) + 1
    found = []
    for a, b in itertools.pairwise([0, *breaks.tolist(), len(indices)]):
        start = int(indices[a] - edges[blocks[a]])
        found.append(_Stretch(int(blocks[a]), slice(start, start + b - a), slice(a, b)))
    return found


def _assemble(
    tiling: Tiling, tile: Shape, edges: Sequence[Array | None], blocks: list[Any]
) -> Array:
    """A tile's data, margins included, from the blocks that it touches."""
    pieces = list(itertools.product(*map(_stretches, tiling.indices(tile), edges)))
    if len(pieces) == 1:
        return np.asarray(blocks[0][tuple(along.in_block for along in pieces[0])])
    data = np.empty([len(i) for i in tiling.indices(tile)], blocks[0].dtype)
    for block, piece in zip(blocks, pieces, strict=True):
        source = tuple(along.in_block for along in piece)
        data[tuple(along.in_tile for along in piece)] = block[source]
    return data


def _in_cluster() -> bool:
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.Worker._instances)


def _task(
    tiling: Tiling,
    edges: Sequence[Array | None],
    sink: Sink,
    skip: Skip | None,
    tile: Shape,
    blocks: list[Any],
) -> Any:
    data = _assemble(tiling, tile, edges, blocks)
    if skip and skip(tile, data):
        return None
    # dask already runs a task on every core.
    share = 1 if _in_cluster() else max(1, threads.count() // int(np.prod(tiling.grid)))
    with threads.limit(share):
        result = tiling.restore(tile, data)
    del data
    return sink(tile, result)


def _stored(array: Any) -> Any:
    """The zarr array behind an untouched ``da.from_zarr``. Tasks that read it for themselves share
    no chunks, so none are held in memory for a neighbour."""
    if isinstance(array, da.Array):
        key = f"original-{array.name}"
        original = array.dask.layers.get(key, {}).get(key)
        if isinstance(original, zarr.Array) and original.shape == array.shape:
            return original
    return array


def graph(
    array: Any, tiling: Tiling, tiles: Iterable[Shape], sink: Sink, skip: Skip | None = None
) -> tuple[HighLevelGraph, str]:
    """Tasks ``(name, *tile)`` that each restore a tile and return what ``sink`` makes of it."""
    array, name = _stored(array), f"restore-{uuid.uuid4().hex}"
    chunked = isinstance(array, da.Array)
    edges = [np.cumsum((0, *c)) for c in array.chunks] if chunked else [None] * len(array.shape)
    work, source = f"plan-{name}", f"source-{name}"
    layer: dict[Any, Any] = {work: partial(_task, tiling, edges, sink, skip)}
    if not chunked:
        layer[source] = array
    # The blocks of ``_assemble``, in its order, found once an axis instead of once a tile.
    reads = [
        [[s.block for s in _stretches(cut.outer(k).indices, own)] for k in range(count)]
        for cut, own, count in zip(tiling.cuts, edges, tiling.grid, strict=True)
    ]
    for tile in tiles:
        needed = itertools.product(*(own[k] for own, k in zip(reads, tile, strict=True)))
        blocks = [(array.name, *block) if chunked else source for block in needed]
        layer[(name, *tile)] = (_call, work, list(tile), blocks)
    return HighLevelGraph.from_collections(
        name, layer, dependencies=[array] if chunked else []
    ), name


def _call(work: Callable[..., Any], tile: list[int], blocks: list[Any]) -> Any:
    return work(tuple(tile), blocks)


def _image(_: Shape, result: Result) -> Array:
    if not result.converged:
        warnings.warn("A tile reached max_iter before it converged.", stacklevel=1)
    return np.ascontiguousarray(result.image)


def lazy_result(array: Any, tiling: Tiling) -> da.Array:
    tasks, name = graph(array, tiling, np.ndindex(tiling.grid), _image)
    return da.Array(tasks, name, [cut.chunks for cut in tiling.cuts], dtype=tiling.dtype)


def restore_lazy(
    image: Any,
    model: Model | None = None,
    psf: Any = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    boundary: str = "open",
    tol: float = 1e-3,
    max_iter: int | None = None,
    *,
    tile: int | Sequence[int] | None = None,
) -> da.Array:
    """Restore an array of any size in overlapping tiles, which are computed when they are read.

    Only a small sample is read during this call, to choose the automatic parameters and the margins
    for all tiles.

    Parameters
    ----------
    image : array_like
        A dask or zarr array, or one in memory.
    model, psf, axes, spacing, boundary, tol, max_iter
        As for ``restore``.
    tile : int or sequence of int, optional
        The side of a tile, or one for each spatial axis. By default a tile takes about 600 MB.

    Returns
    -------
    dask.array.Array
        The restored image, with one chunk for each tile.

    Warns
    -----
    UserWarning
        If the model is not local enough for tiles, and for remarks on the noise or the PSF.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> image = np.random.default_rng(0).normal(100, 10, (128, 192))
    >>> lazy = tv.restore_lazy(image, tv.ROF(weight=10), tile=64)
    >>> lazy.numblocks
    (2, 3)
    >>> bool(lazy[:64, :64].compute().std() < 5)
    True
    """
    axes = stated_axes(image, axes)
    image = image if is_lazy(image) else as_image(image)
    setup = Setup(image, Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter))
    sample = DataSample(image, setup.layout)
    tiling = Tiling.plan(sample, setup, tile)
    of_noise = sample.remarks(setup.recipe.model) if setup.recipe.model.unset() else ()
    for remark in (*of_noise, *setup.remarks()):  # A dask array has no place for remarks.
        warnings.warn(remark, stacklevel=2)
    return lazy_result(image, tiling)
