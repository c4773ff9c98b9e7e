"""The filter bank of wavelet packets, and the bound on their coefficients."""

from typing import Any

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    full,
    kernel,
    load,
    maximum,
    minimum,
    scratch,
    store,
)


@kernel
def filter_lines(
    source: Array,
    out: Array,
    taps: Array,
    period: int,
    stride: int,
    length: int,
    inner: int,
    first: int,
    stop: int,
) -> None:
    """Circular filtering of ``source`` seen as (lines, length), or as (lines, length, inner).

    Each line, or strip of LANES columns, is copied out with its periodic extension. There,
    output x is the sum over k of ``taps[k, x % period] · line[x + (k − reach) · stride]``.
    """
    count = len(taps) // period
    wide = inner > 1
    size, margin = length * (LANES if wide else 1), count // 2 * stride
    line = scratch(source, size + 2 * margin + 4 * period)
    strips = (inner + LANES - 1) // LANES
    for task in range(first, stop):
        column = task % strips * LANES
        start = task // strips * length * inner + column
        for x in range(0, size, LANES):
            at, n = (x // LANES * inner, inner - column) if wide else (x, size - x)
            store(line, margin + x, LANES, load(source, start + at, n))
        step = min(size, LANES)
        for x in range(margin, 0, -step):
            n = min(step, x)
            store(line, x - n, n, load(line, x - n + size, n))
        for x in range(margin, 2 * margin, step):
            store(line, x + size, step, load(line, x, step))
        for block in range(0, size, 4 * period):
            for phase in range(0, period, LANES):
                a = b = c = d = full(source, 0)
                for k in range(count):
                    tap, x = load(taps, k * period + phase, LANES), block + phase + k * stride
                    a += tap * load(line, x, LANES)
                    b += tap * load(line, x + period, LANES)
                    c += tap * load(line, x + 2 * period, LANES)
                    d += tap * load(line, x + 3 * period, LANES)
                for index, value in enumerate((a, b, c, d)):
                    x = block + phase + index * period
                    if x < size:
                        at, n = (x // LANES * inner, inner - column) if wide else (x, size - x)
                        store(out, start + at, n, value)


@kernel
def clip_excess(coefficients: Array, change: Array, excess: Array, bound: Any, held: Array) -> None:
    """Dykstra's step for the box ±bound, at ``coefficients`` − ``change``.

    ``excess`` is what earlier steps cut off. It is put back, the coefficients are clipped again,
    and its growth is added to ``change``. ``held``, unless empty, is 0 for atoms that are free.
    """
    for i in range(0, len(excess), LANES):
        n = len(excess) - i
        pending = load(change, i, n) - load(excess, i, n)
        value = load(coefficients, i, n) - pending
        value -= minimum(maximum(value, -bound), bound)
        if len(held):
            value *= load(held, i, n)
        store(excess, i, n, value)
        store(change, i, n, pending + value)
