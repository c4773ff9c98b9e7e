"""Banded matrix products: across the planes of a spectrum, and across the rows of a plane."""

from typing import NamedTuple

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    FLUSH,
    LANES,
    add_product,
    full,
    kernel,
    load,
    scratch,
    store,
    swap_float_mode,
)


class Band(NamedTuple):
    """Output plane i takes input plane j with the tap number ``offset + sign · (i − j)``.

    The tap numbers count the zero that comes before the PSF's first plane, so ``offset`` includes
    1 for it. With a ``sign`` of −1 the taps are also conjugated, which gives the adjoint.
    """

    inputs: int
    outputs: int
    offset: int
    sign: int


@kernel
def convolve_planes(spectra: Array, taps: Array, band: Band, first: int, stop: int) -> None:
    """Convolve along z, in place, with separate taps for each lateral frequency.

    ``spectra`` is ``(2, planes, frequencies)``, the real and the imaginary parts. The frequencies
    are taken in blocks of LANES, from the block ``first`` up to but not ``stop``. ``taps`` is
    ``(blocks, parts, count, LANES)``, where the imaginary part may be absent. Its first and last
    taps are zero, so that two output planes can share one range of input planes.

    ``planes`` must be at least ``band.inputs`` and at least ``band.outputs``. Only the first
    ``band.outputs`` planes are written, and any later ones keep what they held before.
    """
    mode = swap_float_mode(FLUSH)
    _, planes, size = spectra.shape
    _, parts, count, _ = taps.shape
    # For each part of the taps: the input, and then the input times ±i.
    inputs = scratch(spectra, 2 * parts * band.inputs * LANES)
    for block in range(first, stop):
        x, n = block * LANES, size - block * LANES
        for j in range(band.inputs):
            real = load(spectra, j * size + x, n)
            imaginary = load(spectra, (planes + j) * size + x, n)
            store(inputs, 2 * j * LANES, LANES, real)
            store(inputs, (2 * j + 1) * LANES, LANES, imaginary)
            if parts == 2:
                store(inputs, 2 * (band.inputs + j) * LANES, LANES, imaginary * -band.sign)
                store(inputs, (2 * (band.inputs + j) + 1) * LANES, LANES, real * band.sign)
        for i in range(0, band.outputs, 2):
            # ``lowest`` is the first input plane that output i takes with a tap of the PSF. Outputs
            # i and i + 1 share count − 1 planes from there, and each has a zero tap for one.
            lowest = i + band.offset - count + 2 if band.sign > 0 else i - band.offset + 1
            real = imaginary = next_real = next_imaginary = full(spectra, 0)
            for part in range(parts):
                for j in range(max(lowest, 0), min(lowest + count - 1, band.inputs)):
                    at = (block * parts + part) * count + band.offset + band.sign * (i - j)
                    tap = load(taps, at * LANES, LANES)
                    next_tap = load(taps, (at + band.sign) * LANES, LANES)
                    a = load(inputs, 2 * (part * band.inputs + j) * LANES, LANES)
                    b = load(inputs, (2 * (part * band.inputs + j) + 1) * LANES, LANES)
                    real, imaginary = add_product(real, tap, a), add_product(imaginary, tap, b)
                    next_real = add_product(next_real, next_tap, a)
                    next_imaginary = add_product(next_imaginary, next_tap, b)
            store(spectra, i * size + x, n, real)
            store(spectra, (planes + i) * size + x, n, imaginary)
            if i + 1 < band.outputs:
                store(spectra, (i + 1) * size + x, n, next_real)
                store(spectra, (planes + i + 1) * size + x, n, next_imaginary)
    swap_float_mode(mode)


@kernel
def add_mixed_rows(out: Array, matrix: Array, columns: Array, planes: Array) -> None:
    """``out += matrix @ planes``, for contiguous stacks of planes. Row i of the matrix is zero
    except in the columns j with ``columns[0, i] <= j < columns[1, i]``."""
    count, height, width = planes.shape
    for z in range(count):
        for i in range(len(matrix)):
            for x in range(0, width, LANES):
                at, n = (z * len(matrix) + i) * width + x, width - x
                value = load(out, at, n)
                for j in range(columns[0, i], columns[1, i]):
                    row = load(planes, (z * height + j) * width + x, n)
                    value = add_product(value, row, matrix[i, j])
                store(out, at, n, value)
