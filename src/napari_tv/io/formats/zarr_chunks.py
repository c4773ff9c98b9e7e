"""Telling the chunks that a zarr array has lost from those that it never needed.

A writer may leave out a chunk that holds only the fill value, so a missing chunk is no error. That
happens in masked or sparse data, whose stored chunks consist largely of the fill value too. Where
they do not, the missing chunks were more probably never written, or were lost in copying.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

# All chosen, so that the test takes milliseconds whatever the array's size.
_MOST_LOOKED_UP = 2000
_MOST_READ = 4
_LARGEST_READ = 64e6  # Bytes in one chunk.
_BACKGROUND_SHARE = 0.5  # In a chunk with this share of the fill value, that is the background.


def _sampled_places(grid: tuple[int, ...]) -> list[tuple[int, ...]]:
    """All the places of a small grid of chunks, or a seeded random sample of a large one's."""
    if math.prod(grid) <= _MOST_LOOKED_UP:
        return list(np.ndindex(grid))
    places = np.random.default_rng(0).integers(grid, size=(_MOST_LOOKED_UP, len(grid)))
    return sorted(set(map(tuple, places.tolist())))


def _is_mostly_fill(array: Any, corner: list[int]) -> bool:
    chunk = array[tuple(slice(at, at + n) for at, n in zip(corner, array.chunks, strict=True))]
    fill = np.full((), array.fill_value or 0, array.dtype)
    return bool(np.isclose(chunk, fill, rtol=0, atol=0, equal_nan=True).mean() >= _BACKGROUND_SHARE)


def loss_remarks(store: Path, array: Any) -> tuple[str, ...]:
    """A remark, if the array lacks chunks that probably held data. ``store`` is the folder that
    the array's path starts from. A shard counts as one chunk."""
    steps = array.shards or array.chunks
    grid = tuple(math.ceil(n / step) for n, step in zip(array.shape, steps, strict=True))
    places, folder = _sampled_places(grid), store / array.path
    stored = [at for at in places if (folder / array.metadata.encode_chunk_key(at)).exists()]
    if len(stored) == len(places):
        return ()
    if math.prod(array.chunks) * array.dtype.itemsize <= _LARGEST_READ:
        read = stored[:: math.ceil(len(stored) / _MOST_READ) or 1]
        if any(_is_mostly_fill(array, np.multiply(at, steps).tolist()) for at in read):
            return ()
    count = f"{len(places) - len(stored)} of its {len(places)} chunks"
    if len(places) < math.prod(grid):
        count = f"about {100 * (1 - len(stored) / len(places)):.2g}% of its chunks"
    return (
        f"it lacks {count}, which read as {array.fill_value or 0}. Unless nothing was recorded "
        "there, it was not completely written or copied",
    )
