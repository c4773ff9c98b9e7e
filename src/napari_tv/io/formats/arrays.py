"""Arrays that are read from a file on demand, and changes to them that keep them so."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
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

PlaneReader = Callable[[Shape], Array]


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

    path: Path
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

    def or_loaded(self) -> Any:
        return self[...] if is_small(self.size * self.dtype.itemsize) else self


def per_axis(index: Any, ndim: int) -> tuple[Any, ...]:
    """An index of numbers, slices and an ellipsis, with one entry for each axis."""
    parts = list(index) if isinstance(index, tuple) else [index]
    at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    after = parts[at + 1 :]
    return (*parts[:at], *[slice(None)] * (ndim - at - len(after)), *after)


@dataclass(frozen=True)
class PlaneArray(FileArray):
    """For a library that reads the last ``inner`` axes at once. The file is open during a read."""

    inner: int

    def opened(self) -> AbstractContextManager[PlaneReader]:
        """A function from an index along the outer axes to that plane."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Array:
        parts, outer = per_axis(index, self.ndim), self.ndim - self.inner
        out = np.empty(np.broadcast_to(0, self.shape)[parts].shape, self.dtype)
        wanted = [np.arange(n)[part] for n, part in zip(self.shape[:outer], parts, strict=False)]
        with self.opened() as read:
            for place in np.ndindex(*(len(along) for along in wanted if along.ndim)):
                steps = iter(place)
                source = tuple(int(along[next(steps)] if along.ndim else along) for along in wanted)
                out[place] = read(source).reshape(self.shape[outer:])[parts[outer:]]
        return out


def sliceable(data: Any) -> Any:
    """An array that can be cut, turned and computed with, without being read."""
    if isinstance(data, np.ndarray | da.Array):
        return data
    chunks = [min(n, _LONGEST_CHUNK) for n in data.chunks]
    meta = np.empty((0,) * len(chunks), data.dtype.newbyteorder("="))
    return da.from_array(data, tuple(chunks), name=False, meta=meta)


def loaded_if_small(data: Any) -> Any:
    size = math.prod(data.shape) * data.dtype.itemsize
    return np.ascontiguousarray(data) if is_small(size) else data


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
