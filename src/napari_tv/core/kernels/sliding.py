"""Shrinkage in a packet basis at every translation, streamed a row at a time.

A block basis is separable: an orthonormal matrix for each of samples, z, y and x. The block at
every position is analysed, its coefficients are weighted by how far they stand out of the noise,
and the overlapping estimates are averaged, each in inverse proportion to the noise left in it.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels.simd import (
    FLUSH,
    LANES,
    full,
    inline,
    kernel,
    load,
    minimum,
    store,
    swap_float_mode,
)

_TILE = (32, 128, 288)
"""The most that one task takes along z, y and x. Tuned for speed."""
_BLOCK_SIZE_POWER = 1.4
"""A larger block keeps more coefficients of the same structure and is not worse, so it counts by
this power of its size. Fitted for the best PSNR in benchmarks/quality.py."""


class Rule(NamedTuple):
    """In units of its noise, a coefficient's signal power is e = own · coefficient² + pilot ·
    pilot's². Its gain is t / (1 + t), with t = linear · e + e² + quartic · e⁴."""

    own: Any
    pilot: Any
    linear: Any
    quartic: Any


@cache
def cosine(size: int) -> Array:
    return fft.dct(np.eye(size), axis=0, norm="ortho")


@kernel
def _mix(
    out: Array,
    at: int,
    out_step: int,
    source: Array,
    start: int,
    step: int,
    matrix: Array,
    width: int,
    add: bool,
) -> None:
    """Row b of ``out`` ← Σ matrix[b, k] · row k of ``source``. ``width`` is in whole vectors."""
    count, terms = matrix.shape
    for first in range(0, count, 4):
        m0, m1 = first, min(first + 1, count - 1)
        m2, m3 = min(first + 2, count - 1), min(first + 3, count - 1)
        for x in range(0, width, LANES):
            a = b = c = d = full(out, 0)
            for k in range(terms):
                value = load(source, start + k * step + x, LANES)
                a += value * matrix[np.uintp(m0), k]
                b += value * matrix[np.uintp(m1), k]
                c += value * matrix[np.uintp(m2), k]
                d += value * matrix[np.uintp(m3), k]
            i = at + x
            if add:
                a += load(out, i + m0 * out_step, LANES)
                b += load(out, i + m1 * out_step, LANES)
                c += load(out, i + m2 * out_step, LANES)
                d += load(out, i + m3 * out_step, LANES)
            store(out, i + m0 * out_step, LANES, a)
            store(out, i + m1 * out_step, LANES, b)
            store(out, i + m2 * out_step, LANES, c)
            store(out, i + m3 * out_step, LANES, d)


@inline
def _weigh(
    bands: Array,
    guides: Array,
    precision: Array,
    kept: Array,
    inverse_power: Array,
    rule: Rule,
    keep_first: bool,
    width: int,
    pitch: int,
) -> None:
    """Multiply each band by its gain, and add the squared gains to ``kept``."""
    for b in range(len(inverse_power)):
        for x in range(0, width, LANES):
            value, guide = load(bands, b * pitch + x, LANES), load(guides, b * pitch + x, LANES)
            snr = value * value * rule.own + guide * guide * rule.pilot
            snr = minimum(snr * load(precision, x, LANES) * inverse_power[b], 1e4)
            squared = snr * snr
            gain = 1 - 1 / (1 + snr * rule.linear + squared * (1 + squared * rule.quartic))
            if keep_first and b == 0:
                gain = full(gain, 1)
            store(bands, b * pitch + x, LANES, value * gain)
            store(kept, x, LANES, load(kept, x, LANES) + gain * gain)


@kernel
def _shrink_planes(
    planes: Array,
    variance: Array,
    out: Array,
    weights: Array,
    bases: Any,
    inverse_power: Array,
    rule: Rule,
    height: int,
    pitch: int,
    scratch: Array,
    spread: Array,
) -> None:
    """Add the estimates of all blocks to ``out``, and their weights to ``weights``.

    ``planes`` is (2, channels, height, pitch): the image, then its pilot. The last LANES columns
    are slack. ``inverse_power`` is (channels, y bands, x bands).
    """
    mode = swap_float_mode(FLUSH)
    along_y, along_x, back_y, back_x, ones = bases
    channels, tall, wide = inverse_power.shape
    width, plane = pitch - LANES, height * pitch
    rows, guide_rows, bands, guides, kept, precision = scratch
    for y in range(height - tall + 1):
        _mix(rows, 0, pitch, variance, y * pitch, pitch, ones[:1, :tall].copy(), width, False)
        _mix(precision, 0, pitch, rows, 0, 1, ones[:1, :wide].copy(), width, False)
        for x in range(0, width, LANES):
            store(precision, x, LANES, tall * wide / (load(precision, x, LANES) + 1e-12))
            store(kept, x, LANES, full(kept, 0))
        for c in range(channels):
            start = c * plane + y * pitch
            _mix(rows, 0, pitch, planes, start, pitch, along_y, width, False)
            _mix(
                guide_rows, 0, pitch, planes, start + channels * plane, pitch, along_y, width, False
            )
            for j in range(tall):
                _mix(bands, 0, pitch, rows, j * pitch, 1, along_x, width, False)
                _mix(guides, 0, pitch, guide_rows, j * pitch, 1, along_x, width, False)
                power, first = inverse_power[c, j], j == 0 and inverse_power[c, 0, 0] == 0
                _weigh(bands, guides, precision, kept, power, rule, first, width, pitch)
                _mix(
                    spread,
                    LANES + (c * tall + j) * wide * pitch,
                    pitch,
                    bands,
                    0,
                    pitch,
                    back_x,
                    width,
                    False,
                )
        # A block's weight goes in ``guides`` after LANES zeros, as its pixels lie in ``spread``.
        store(guides, 0, LANES, full(kept, 0))
        for x in range(0, width, LANES):
            share = 1 / load(kept, x, LANES)
            store(guides, LANES + x, LANES, share * share)
        for c in range(channels):
            for j in range(tall):
                for x in range(0, width, LANES):
                    value = full(kept, 0)
                    for k in range(wide):
                        at = LANES + ((c * tall + j) * wide + k) * pitch + x - k
                        value += load(spread, at, LANES) * load(guides, LANES + x - k, LANES)
                    store(rows, j * pitch + x, LANES, value)
            _mix(out, c * plane + y * pitch, pitch, rows, 0, pitch, back_y, width, True)
        _mix(rows, 0, pitch, guides, LANES, -1, ones[:1, :wide].copy(), width, False)
        _mix(weights, y * pitch, pitch, rows, 0, 0, ones[:tall, :1].copy(), width, True)
    swap_float_mode(mode)


def _shrink_tile(
    image: Array, pilot: Array, variance: Array, basis: Sequence[Array], power: Array, rule: Rule
) -> tuple[Array, Array]:
    """Weighted sums and weights for a tile. They are complete a block's length inside it."""
    samples, depth, height, width = image.shape
    pitch = -(-width // LANES) * LANES + LANES
    deep, tall, wide = (len(matrix) for matrix in basis[1:])
    plane, channels = height * pitch, samples * deep

    def zeros(*shape: int) -> Array:
        return aligned(shape, np.float32, zero=True)

    def single(matrix: Array) -> Array:
        return np.ascontiguousarray(matrix, np.float32)

    stack = zeros(2, depth, samples, height, pitch)
    stack[0, ..., :width], stack[1, ..., :width] = image.swapaxes(0, 1), pilot.swapaxes(0, 1)
    levels = zeros(depth, height, pitch)
    levels[..., :width] = variance
    across = np.kron(basis[1], basis[0])
    forward, back, mean = single(across), single(across.T), single(np.full((1, deep), 1 / deep))
    bases = (*map(single, (basis[2], basis[3], basis[2].T, basis[3].T)), single(np.ones((32, 32))))
    inverse_power = single(1 / power.swapaxes(0, 1).reshape(channels, tall, wide))
    inverse_power[:samples, 0, 0] = 0  # Marks each block's mean colour, which is kept.
    total, weights = zeros(depth, samples, height, pitch), zeros(depth, height, pitch)
    planes, level = zeros(2 * channels * plane), zeros(plane)
    scratch = tuple(zeros(6, (max(tall, wide) + 1) * pitch))
    spread = zeros(channels * tall * wide * pitch + LANES)
    for z in range(depth - deep + 1):
        threads.check_cancelled()
        for side in range(2):
            at, start = side * channels * plane, (side * depth + z) * samples * plane
            _mix(planes, at, plane, stack.reshape(-1), start, plane, forward, plane, False)
        _mix(level, 0, plane, levels.reshape(-1), z * plane, plane, mean, plane, False)
        out, weight = zeros(channels * plane), zeros(plane)
        _shrink_planes(
            planes, level, out, weight, bases, inverse_power, rule, height, pitch, scratch, spread
        )
        _mix(total.reshape(-1), z * samples * plane, plane, out, 0, plane, back, plane, True)
        weights[z : z + deep] += weight.reshape(height, pitch)
    return total.swapaxes(0, 1), weights


def shrink(
    image: Array,
    pilot: Array,
    variance: Array,
    bases: Sequence[Sequence[Array]],
    powers: Sequence[Array],
    rule: Rule,
    periodic: bool,
) -> Array:
    """Denoise ``image`` ``(S, Z, Y, X)`` in a dictionary of block bases, guided by ``pilot``.

    A coefficient's noise is the mean of ``variance`` ``(Z, Y, X)`` over its block, times its
    band's entry in the basis's array of ``powers``.
    Work is in float32, so the noise should be of order 1.
    """
    reach = [max(len(basis[axis]) for basis in bases) - 1 for axis in (1, 2, 3)]
    shape = image.shape[1:]
    margins = [(r, r) for r in reach]
    indices = [
        np.pad(np.arange(n), margin, "wrap" if periodic else "symmetric")
        for n, margin in zip(shape, margins, strict=True)
    ]
    out = np.empty_like(image)
    constants = Rule(*map(np.float32, rule))

    def restore(window: tuple[slice, ...]) -> None:
        z, y, x = (
            i[w.start : w.stop + 2 * r] for i, w, r in zip(indices, window, reach, strict=True)
        )
        parts = [
            a[..., z[:, None], y, x.min() : x.max() + 1].take(x - x.min(), -1)
            for a in (image, pilot, variance)
        ]
        total, weight = np.zeros(out[:, *window].shape), np.zeros(out[0][window].shape)
        for basis, power in zip(bases, powers, strict=True):
            own = [len(matrix) - 1 for matrix in basis[1:]]
            used = [
                slice(r - o, n - r + o) for r, o, n in zip(reach, own, parts[2].shape, strict=True)
            ]
            inside = [slice(o, o + n) for o, n in zip(own, weight.shape, strict=True)]
            sums, weights = _shrink_tile(*(a[..., *used] for a in parts), basis, power, constants)  # type: ignore[call-arg]
            total += sums[:, *inside] * power[0].size ** _BLOCK_SIZE_POWER
            weight += weights[*inside] * power[0].size ** _BLOCK_SIZE_POWER
        out[:, *window] = total / weight

    def cuts(size: int, most: int) -> list[slice]:
        count = -(-size // most)
        return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]

    threads.run(restore, list(itertools.product(*map(cuts, shape, _TILE))))
    return out
