"""Array types and allocation."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

SPACE = (-3, -2, -1)
"""Inside the package an image is ``(S, Z, Y, X)``: samples, then three spatial axes."""

MAD_PER_SIGMA = NormalDist().inv_cdf(0.75)
"""The median magnitude of Gaussian noise of level 1."""
EPSILON = np.float32(1e-6)
"""It only keeps a divisor, which is otherwise of order 1, from being zero."""

_CACHE_LINE = 64

# glibc hands the memory of a freed array back to the system, so the next array must fault its pages
# in again, which takes up to a quarter of a run. It keeps blocks up to the size of the largest that
# it has freed, at most 32 MiB (see M_MMAP_THRESHOLD in mallopt(3)). So one such block is freed now.
np.empty(31 << 20, np.uint8)


class ImageShape(NamedTuple):
    samples: int
    depth: int
    height: int
    width: int


def aligned(shape: Shape, dtype: DTypeLike, *, zero: bool = False) -> Array:
    """A new array that starts on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(array: Array) -> Array:
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy


def read_only(array: Array) -> Array:
    """A flat, read-only view: one type for the kernels, whatever the caller's array allows."""
    view = np.ascontiguousarray(array).reshape(-1).view()
    view.flags.writeable = False
    return view


def dot(a: Array, b: Array) -> float:
    """The inner product, summed in float64."""
    return float(np.sum(a * b, dtype=np.float64))


def figure(value: float, digits: int = 3) -> str:
    """A number for people to read: an exponent only if it is very small or very large."""
    return f"{float(f'{value:.{digits}g}'):g}"
