"""The stored values of a TIFF series, as far as they were written."""

import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
import zarr
from tifffile import COMPRESSION

from napari_tv.core.arrays import Array
from napari_tv.io.catalogue import ANY_CODEC, DEFLATE, LZW, Refusal, check_claim
from napari_tv.io.formats import arrays
from napari_tv.io.formats.handles import Handle
from napari_tv.io.formats.raw import RawArray

_MOST_COMPRESSION = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.LZW: LZW,
    COMPRESSION.ADOBE_DEFLATE: DEFLATE,
    COMPRESSION.DEFLATE: DEFLATE,
}
_SUBSAMPLING = 3
"""Derived: subsampled colour keeps at least the one sample of three that is the brightness."""


def _opened(options: dict[str, Any], stream: Any) -> tifffile.TiffFile:
    """By name, so that tifffile finds the other files of a set."""
    return tifffile.TiffFile(stream.name, **options)


def handle_of(path: Path, **options: Any) -> Handle:
    return Handle(path, partial(_opened, options))


@dataclass(frozen=True)
class _Pages(arrays.FileArray):
    """Compressed or scattered pages, decoded as they are needed."""

    handle: Handle
    series: int
    level: int
    _cache: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, index: Any) -> Array:
        with self.handle.use() as file:
            if self._cache.get("file") is not file:
                store = file.series[self.series].aszarr(level=self.level)
                self._cache.update(file=file, array=zarr.open(store, mode="r"))
            array = self._cache["array"]
        return np.asarray(array[index])  # The store has a lock of its own, and decodes outside it.

    def __reduce__(self) -> Any:
        return _Pages, (self.shape, self.dtype, self.handle, self.series, self.level)


class Stored(NamedTuple):
    """``present`` tells which pages are there, along the axes that count pages."""

    data: Any
    present: Array


def _is_whole(page: Any, segments: int) -> bool:
    if page is None or len(page.dataoffsets) < segments or not any(page.databytecounts):
        return False
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    return bool(end <= page.parent.filehandle.size)


def _check_codec(page: Any) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise Refusal(f"its compression, {name}, is not supported")
    if page.dtype is None:
        raise Refusal(f"its pixel type, of {page.bitspersample} bits, is not supported")


def stored(handle: Handle, series: Any, number: int, level: int, at_once: bool = True) -> Stored:
    """One level of the file's series ``number``. With ``at_once``, a small one is read now."""
    series = series.levels[level]
    key = series.keyframe
    _check_codec(key)
    claimed = math.prod(series.shape) * series.dtype.itemsize
    if series.dataoffset is not None and not series.is_multifile:
        path = Path(key.parent.filehandle.path)
        check_claim(claimed, path.stat().st_size - series.dataoffset)
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        raw = RawArray(shape=series.shape, dtype=dtype, path=path, offset=series.dataoffset)
        return Stored(data=raw, present=np.ones((), bool))
    pages, segments = list(series), math.prod(key.chunked)
    whole = np.array([_is_whole(page, segments) for page in pages])
    size = sum(sum(page.databytecounts) for page, ok in zip(pages, whole, strict=True) if ok)
    bits = min(np.min(key.bitspersample), 8 * series.dtype.itemsize)
    held = claimed * whole.mean() * bits / (8 * series.dtype.itemsize)
    held /= _SUBSAMPLING if key.is_subsampled else 1
    is_sparse = not all(key.databytecounts)  # Tiles that are left out count as empty.
    most = ANY_CODEC if is_sparse else _MOST_COMPRESSION.get(key.compression, ANY_CODEC)
    check_claim(math.floor(held), size, most)
    if whole.all() and at_once and arrays.is_small(claimed):
        return Stored(data=series.asarray(), present=np.ones((), bool))
    data = _Pages(shape=series.shape, dtype=series.dtype, handle=handle, series=number, level=level)
    if whole.all():
        return Stored(data=data, present=np.ones((), bool))
    outer = next(k for k in range(data.ndim + 1) if math.prod(data.shape[:k]) >= len(whole))
    return Stored(data=data, present=whole.reshape(data.shape[:outer]))
