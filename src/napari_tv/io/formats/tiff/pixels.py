"""The stored values of a TIFF series, as far as they were written."""

import math
import warnings
import weakref
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from napari_tv.core.arrays import Array
from napari_tv.io.formats import arrays
from napari_tv.io.formats.raw import RawArray
from napari_tv.io.image import check_claim

_MOST_COMPRESSION = 50_000
_MOST_PACKING = 16
"""Chosen: no real file holds more pixels a byte, with compression and without."""


@dataclass(frozen=True)
class Source:
    """A file, and how tifffile is to open it."""

    path: Path
    options: dict[str, Any]

    def open(self) -> tifffile.TiffFile:
        return tifffile.TiffFile(self.path, **self.options)


@dataclass(frozen=True)
class _Pages(arrays.FileArray):
    """Compressed or scattered pages, decoded as they are needed. Finding them takes long, so the
    file stays open for as long as this array lives."""

    source: Source
    series: int
    level: int

    @cached_property
    def _array(self) -> Any:
        file = self.source.open()
        weakref.finalize(self, file.close)
        return zarr.open(file.series[self.series].aszarr(level=self.level), mode="r")

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self._array[index])

    def __reduce__(self) -> Any:
        return _Pages, (self.path, self.shape, self.dtype, self.source, self.series, self.level)


def _is_whole(page: Any, segments: int) -> bool:
    if page is None or len(page.dataoffsets) < segments:
        return False
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    return bool(end <= page.parent.filehandle.size)


def _written_part(series: Any, whole: list[bool], name: str) -> tuple[slice, ...]:
    """Of an acquisition that stopped early: the leading time points, or whatever its outermost axis
    holds, that are complete."""
    shape, count = series.shape, whole.index(False)
    outer = next(k for k in range(len(shape) + 1) if math.prod(shape[:k]) >= len(whole))
    if count == 0 or series.kind not in ("ome", "mmstack"):
        raise ValueError("it is truncated or damaged: some of its pixels are missing")
    present = np.reshape(whole, shape[:outer])
    windows = []
    for axis in range(outer):
        complete = np.moveaxis(present, axis, 0).reshape(shape[axis], -1).all(axis=1)
        windows.append((*[slice(None)] * axis, slice(int(complete.argmin()))))
    first_gap = np.unravel_index(count, present.shape)
    axis = int(np.flatnonzero(first_gap)[0])
    windows.append((*[slice(1)] * axis, slice(int(first_gap[axis]))))
    window = max(windows, key=lambda part: present[part].size)
    warnings.warn(
        f"{name} is incomplete: the acquisition stopped early, or files of its set are missing. "
        f"{present[window].size} of its {len(whole)} planes are read.",
        stacklevel=1,
    )
    return window


def stored(source: Source, file: tifffile.TiffFile, number: int, level: int) -> Any:
    series: Any = file.series[number].levels[level]
    claimed, key = math.prod(series.shape) * series.dtype.itemsize, series.keyframe
    if series.dataoffset is not None and not series.is_multifile:
        path = Path(key.parent.filehandle.path)
        check_claim(claimed, max(path.stat().st_size - series.dataoffset, 0))
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return RawArray(path, series.shape, dtype, series.dataoffset).or_loaded()
    pages = list(series)
    whole = [_is_whole(page, math.prod(key.chunked)) for page in pages]
    size = sum(sum(page.databytecounts) for page, ok in zip(pages, whole, strict=True) if ok)
    data = _Pages(source.path, series.shape, series.dtype, source, number, level)
    if not all(whole):
        window = _written_part(series, whole, source.path.name)
        return arrays.loaded_if_small(arrays.sliceable(data)[window])
    check_claim(claimed, size, _MOST_PACKING if key.compression == 1 else _MOST_COMPRESSION)
    return series.asarray() if arrays.is_small(claimed) else data
