"""Reading an HDF5 data set, also with the LZ4 filter that h5py lacks."""

import itertools
import math
from contextlib import suppress
from typing import Any

import h5py
import imagecodecs
import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.io.catalogue import ANY_CODEC, DEFLATE, Refusal, check_claim
from napari_tv.io.formats import gaps
from napari_tv.io.formats.arrays import as_window, selected

_LZ4 = 32004
_OWN_FILTERS = {_LZ4, h5py.h5z.FILTER_SHUFFLE}
_FILTER_NAMES = {307: "bzip2", 32001: "Blosc", _LZ4: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


def opened(stream: Any) -> Any:
    """HDF5 reads faster by name than through a Python stream, and finds linked files that way."""
    return h5py.File(stream.name, "r")


def _filters(dataset: Any) -> list[int]:
    """In the order in which they were applied."""
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]


def _lacking(filters: list[int]) -> list[int]:
    return [number for number in filters if not h5py.h5z.filter_avail(number)]


def _unfiltered_chunk(dataset: Any, corner: tuple[int, ...]) -> Array:
    if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
        return np.full(dataset.chunks, dataset.fillvalue, dataset.dtype)
    skipped, content = dataset.id.read_direct_chunk(corner)
    for k, number in reversed(list(enumerate(_filters(dataset)))):
        if skipped >> k & 1:
            continue
        if number == _LZ4:
            content = imagecodecs.lz4h5_decode(content)
        else:  # The shuffle puts all first bytes of the values first, then all second ones.
            content = np.frombuffer(content, "u1").reshape(dataset.dtype.itemsize, -1).T.tobytes()
    return np.frombuffer(content, dataset.dtype).reshape(dataset.chunks)


def _box_by_chunks(dataset: Any, low: Array, high: Array) -> Array:
    box = np.empty(high - low, dataset.dtype)
    sides = np.array(dataset.chunks)
    for corner in itertools.product(*map(range, low - low % sides, high, sides)):
        first, last = np.maximum(corner, low), np.minimum(corner + sides, high)
        part = _unfiltered_chunk(dataset, corner)[*map(slice, first - corner, last - corner)]
        box[*map(slice, first - low, last - low)] = part
    return box


def read(dataset: Any, index: Any) -> Array:
    wanted = selected(index, dataset.shape)
    shape = [len(along) for along in wanted if isinstance(along, range)]
    if 0 in shape:
        return np.empty(shape, dataset.dtype)
    filters = _filters(dataset)
    if _lacking(filters) and not set(filters) <= _OWN_FILTERS:
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 (Importing it registers its filters.)
        if lacking := _lacking(filters):
            name = _FILTER_NAMES.get(lacking[0], f"filter {lacking[0]}")
            raise Refusal(f"it is compressed with {name}, which needs: pip install hdf5plugin")
    if not _lacking(filters):
        return np.asarray(dataset[as_window(wanted)])
    ends = np.array([(a[0], a[-1]) if isinstance(a, range) else (a, a) for a in wanted])
    box = _box_by_chunks(dataset, ends.min(axis=1), ends.max(axis=1) + 1)
    return box[*(slice(None, None, a.step) if isinstance(a, range) else 0 for a in wanted)]


def written(dataset: Any, outer: int) -> Array:
    """For each index along the first ``outer`` axes, whether anything was ever stored there.
    HDF5 returns the rest as its fill value. A claim beyond the stored bytes is refused."""
    size, shape = dataset.id.get_storage_size(), dataset.shape
    if dataset.is_virtual or dataset.external:
        return np.ones(shape[:outer], bool)
    if not size:
        gaps.check_plan(math.prod(shape[:outer]), 0)
        return np.zeros(shape[:outer], bool)
    if dataset.chunks is None:
        check_claim(dataset.nbytes, min(size, dataset.file.id.get_filesize()))
        return np.ones(shape[:outer], bool)
    corners: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset[:outer]))
    planes = len(set(corners)) * math.prod(dataset.chunks[:outer])
    gaps.check_plan(math.prod(shape[:outer]), planes)
    claimed = min(planes, math.prod(shape[:outer])) * math.prod(shape[outer:])
    is_deflate = set(_filters(dataset)) <= {h5py.h5z.FILTER_DEFLATE, *_OWN_FILTERS}
    check_claim(claimed * dataset.dtype.itemsize, size, DEFLATE if is_deflate else ANY_CODEC)
    present = np.zeros(shape[:outer], bool)
    for corner in set(corners):
        present[*(slice(k, k + n) for k, n in zip(corner, dataset.chunks, strict=False))] = True
    return present
