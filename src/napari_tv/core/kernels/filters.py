"""Short filters along one axis of a flat array. Beyond its ends an axis is mirrored, or zero."""

from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    add_product,
    full,
    inline,
    kernel,
    load,
    scratch,
    store,
)

_PART = 1024
"""Tuned: so many entries of each row or plane stay in the cache while the taps pass over them."""


@inline
def _mirrored(index: int, length: int) -> Any:
    if 0 <= index < length:
        return index
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@kernel
def correlate_rows(
    out: Array, source: Array, taps: Array, before: int, is_mirrored: bool, length: int
) -> None:
    """Along the last axis, of this ``length``. The first tap lies ``before`` entries back."""
    line = scratch(out, length + len(taps))
    for row in range(0, len(source), length):
        for x in range(0, length, LANES):
            store(line, before + x, length - x, load(source, row + x, length - x))
        for k in range(before if is_mirrored else 0):
            line[k] = source[row + _mirrored(k - before, length)]
        for k in range(before + length, length + len(taps) - 1 if is_mirrored else 0):
            line[k] = source[row + _mirrored(k - before, length)]
        for x in range(0, length, LANES):
            value = full(out, 0)
            for k in range(len(taps)):
                value = add_product(value, load(line, x + k, LANES), taps[k])
            store(out, row + x, length - x, value)


@kernel
def correlate_across(
    out: Array,
    source: Array,
    taps: Array,
    before: int,
    is_mirrored: bool,
    length: int,
    pitch: int,
    span: tuple[int, int],
) -> None:
    """The same along an axis whose entries are ``pitch`` apart, for this ``span`` of that axis."""
    starts = np.empty(len(taps), np.intp)
    for first in range(0, len(source), length * pitch):
        for part in range(0, pitch, _PART):
            for i in range(span[0], span[1]):
                low = 0 if is_mirrored else max(before - i, 0)
                high = len(taps) if is_mirrored else min(length + before - i, len(taps))
                for k in range(low, high):
                    starts[k] = first + _mirrored(i + k - before, length) * pitch
                for x in range(part, min(part + _PART, pitch), LANES):
                    value = full(out, 0)
                    for k in range(np.uintp(low), np.uintp(high)):
                        value = add_product(value, load(source, starts[k] + x, pitch - x), taps[k])
                    store(out, first + i * pitch + x, pitch - x, value)
