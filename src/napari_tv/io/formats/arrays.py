"""Arrays that are read from a file on demand, and changes to them that keep them so."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from napari_tv.core.arrays import Array, Shape

SMALL = 256e6
"""Up to this many bytes, a file is read at once."""

_header_only = ContextVar("header_only", default=False)

_LONGEST_CHUNK = 4096
_SAMPLED = 256
_ALPHA_REPEATS = 0.5
"""Chosen: in a real alpha, at least this share of the pixels equal their neighbour."""


@contextmanager
def header_only() -> Iterator[None]:
    """Meanwhile even small files are read on demand, if their format allows."""
    token = _header_only.set(True)
    try:
        yield
    finally:
        _header_only.reset(token)


def is_small(size: float) -> bool:
    """Whether so many bytes are read at once."""
    return size <= SMALL and not _header_only.get()


@dataclass(frozen=True)
class FileArray:
    """An array that is read on demand, and that can be sent to another process."""

    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> Shape:
        whole = 3 if self.shape[-1] <= 4 else 2
        return tuple(n if n <= 4 else 1 for n in self.shape[:-whole]) + self.shape[-whole:]

    def __getitem__(self, index: Any) -> Array:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[...], dtype)


def per_axis(index: Any, ndim: int) -> tuple[Any, ...]:
    """An index of numbers, slices and an ellipsis, with one entry for each axis."""
    parts = list(index) if isinstance(index, tuple) else [index]
    at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    after = parts[at + 1 :]
    return (*parts[:at], *[slice(None)] * (ndim - at - len(after)), *after)


def selected(index: Any, shape: Shape) -> list[range | int]:
    """Along each axis, the positions that an index selects."""
    return [range(n)[part] for n, part in zip(shape, per_axis(index, len(shape)), strict=True)]


def as_window(positions: Sequence[range | int]) -> tuple[Any, ...]:
    """An index that selects these positions, also from an array that is longer."""
    return tuple(
        slice(along.start, None if along.stop < 0 else along.stop, along.step)
        if isinstance(along, range)
        else along
        for along in positions
    )


@dataclass(frozen=True)
class PlaneArray(FileArray):
    """An array that is read plane by plane. A plane spans the last ``inner`` axes."""

    inner: int

    def plane(self, place: Shape, window: tuple[Any, ...]) -> Array | float:
        """The ``window`` of the plane at this place along the outer axes."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Array:
        positions, outer = selected(index, self.shape), self.ndim - self.inner
        lengths = [len(along) for along in positions if isinstance(along, range)]
        out, window = np.empty(lengths, self.dtype), as_window(positions[outer:])
        stepped = [len(along) for along in positions[:outer] if isinstance(along, range)]
        places = [along if isinstance(along, range) else [along] for along in positions[:outer]]
        if out.size:
            for target, place in zip(np.ndindex(*stepped), itertools.product(*places), strict=True):
                out[target] = self.plane(place, window)
        return out


@dataclass(frozen=True)
class _Fixed(FileArray):
    source: Any
    places: tuple[int | None, ...]

    def __getitem__(self, index: Any) -> Array:
        parts = iter(per_axis(index, self.ndim))
        return np.asarray(self.source[*(next(parts) if k is None else k for k in self.places)])


def fixed(data: Any, places: Sequence[int | None]) -> FileArray:
    """The array at one place along some axes, unread. ``places`` has None for the others."""
    shape = tuple(n for n, place in zip(data.shape, places, strict=True) if place is None)
    return _Fixed(
        shape=shape, dtype=data.dtype.newbyteorder("="), source=data, places=tuple(places)
    )


def sliceable(data: Any) -> Any:
    """An array that can be cut, turned and computed with, without being read."""
    if isinstance(data, np.ndarray | da.Array):
        return data
    chunks = [min(n, _LONGEST_CHUNK) for n in data.chunks]
    meta = np.empty((0,) * len(chunks), data.dtype.newbyteorder("="))
    return da.from_array(data, tuple(chunks), name=False, meta=meta)


def loaded_if_small(data: Any) -> Any:
    """A small file's pixels in memory. Of a large one the first pixel is read as a trial, so that
    a codec that fails is met when the file is opened. A zarr array stays as it is."""
    if not isinstance(data, np.ndarray | FileArray | da.Array):
        return data
    if isinstance(data, np.ndarray) or is_small(data.size * data.dtype.itemsize):
        return np.ascontiguousarray(data)
    if not _header_only.get():
        np.asarray(data[(slice(1),) * data.ndim])
    return data


def transposed(array: Any, order: Sequence[int]) -> Any:
    return array if list(order) == sorted(order) else sliceable(array).transpose(tuple(order))


def holds_alpha(data: Any, axis: int) -> bool:
    """Whether the last sample along ``axis`` is mostly flat, and so no recorded light."""
    window: list[Any] = [
        slice(max((n - _SAMPLED) // 2, 0), (n + _SAMPLED) // 2) for n in data.shape
    ]
    window[axis] = data.shape[axis] - 1
    window[: max(len(window) - 3, 0)] = [0] * (len(window) - 3)
    last = np.atleast_2d(data[tuple(window)])
    repeats = [last[..., 1:] == last[..., :-1], last[..., 1:, :] == last[..., :-1, :]]
    return any(same.size == 0 or same.mean() >= _ALPHA_REPEATS for same in repeats)
