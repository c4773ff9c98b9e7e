"""Compiled passes of a smooth potential on a tabulated stencil: see ``stencil_rows``."""

from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.simd import (
    FLUSH,
    LANES,
    flagged,
    full,
    inline,
    kernel,
    load,
    maximum,
    scratch,
    sqrt,
    store,
    swap_float_mode,
    total,
    where_above,
    widen,
)
from napari_tv.core.stencil_rows import accumulate, clear, combine, locate, rescale, wrap
from napari_tv.core.wavefront import Span, covers

HYPERSURFACE, HUBER, GEMAN_MCCLURE = range(3)


@inline
def _potential(squared: Any, kind: int) -> Any:
    """φ(t) and ψ(t) = φ′(t)/t, from t²."""
    if kind == HYPERSURFACE:
        root = sqrt(1 + squared)
        return root, 1 / root
    if kind == HUBER:
        root = sqrt(maximum(squared, 1))
        return where_above(squared, 1, root - 0.5, 0.5 * squared), 1 / root
    inverse = 1 / (1 + squared)
    return squared * inverse, 2 * inverse * inverse


@inline
def _flux_row(
    work: Any, image: Array, out: Array, table: Any, potential: Any, shape: Any, row: int
) -> None:
    """With t = |A·image| / edge: out ← ψ(t) · A·image. Leaves φ in the line and ψ in the norms."""
    rows, line, norms = work
    flags, edge, kind = potential
    samples, depth, height, width = shape
    size, count = depth * height * width, len(table[0]) - 1
    clear(norms, width)
    for m in range(count):
        for s in range(samples):
            combine(line, image, table, rows, m, s * size, width)
            for x in range(0, width, LANES):
                value = flagged(load(line, x, LANES), flags, row + x, width - x, m)
                store(out, (m * samples + s) * size + row + x, width - x, value)
                accumulate(norms, x, value * value)
    for x in range(0, width, LANES):
        cost, weight = _potential(load(norms, x, LANES) / (edge * edge), kind)
        store(line, x, LANES, cost)
        store(norms, x, LANES, weight)
    for k in range(count * samples):
        rescale(out, k * size + row, norms, width)


@inline
def _add_up(sums: Array, y: int, line: Array, width: int) -> None:
    value = full(sums, 0)
    for x in range(0, width, LANES):
        value += widen(load(line, x, LANES), width - x)
    sums[y] += total(value)


@kernel
def flux(
    image: Array,
    out: Array,
    psi: Array,
    table: Any,
    potential: Any,
    sums: Array,
    shape: Any,
    first: int,
    stop: int,
) -> None:
    """With t = |A·image| / edge: psi ← ψ(t), out ← ψ(t) · A·image; add φ(t) to ``sums`` by row.

    ``potential`` is ``(flags, edge, kind)``.
    """
    width, rows = shape[3], np.empty(len(table[2]), np.intp)
    line, norms = scratch(out, width), scratch(out, width)
    for z in range(shape[1]):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            _flux_row((rows, line, norms), image, out, table, potential, shape, row)
            _add_up(sums, y, line, width)
            for x in range(0, width, LANES):
                store(psi, row + x, width - x, load(norms, x, LANES))


@inline
def _step_row(
    work: Any,
    image: Array,
    ahead: Array,
    fluxes: Array,
    table: Any,
    energy: Any,
    shape: Any,
    row: int,
    leap: Any,
    sums: Array,
) -> None:
    """image ← ahead − step · gradient, and ahead ← image + leap · its change; or only ``sums``."""
    rows, line, squares = work
    data, stiffness, step = energy
    samples, depth, height, width = shape
    size, y = depth * height * width, row // width % height
    for s in range(samples):
        combine(line, fluxes, table, rows, 0, s * size, width)
        for x in range(0, width, LANES):
            n, i = width - x, s * size + row + x
            value = load(ahead, i, n)
            residual = value - load(data, i, n)
            slope = residual + load(line, x, LANES) * stiffness
            if sums.size:
                store(squares, x, LANES, residual * residual)
                store(line, x, LANES, slope * slope)
            else:
                value -= slope * step
                store(ahead, i, n, value + (value - load(image, i, n)) * leap)
                store(image, i, n, value)
        if sums.size:
            _add_up(sums[1], y, squares, width)
            _add_up(sums[2], y, line, width)


@kernel
def momentum(
    image: Array,
    ahead: Array,
    fluxes: Array,
    forward: Any,
    adjoint: Any,
    potential: Any,
    energy: Any,
    shape: Any,
    sums: Array,
    leaps: Array,
    first_stage: int,
    span: Span,
) -> None:
    """Accelerated descent on a smooth denoising energy, by half-steps: the flux, then the step.

    ``energy`` is ``(data, stiffness, step)``. If ``sums`` is not empty, nothing moves: each row's
    potential, squared residual and squared gradient at ``ahead`` are added to it.
    """
    mode = swap_float_mode(FLUSH)
    _, depth, height, width = shape
    rows = np.empty(max(len(forward[2]), len(adjoint[2])), np.intp)
    line = scratch(image, width)
    work = rows, line, scratch(image, width)
    for front in range(span[0], span[2] + 2 * len(leaps)):
        for stage in range(len(leaps)):
            if not covers(span, stage, front - stage):
                continue
            y, leap = wrap(front - stage, height), leaps[stage]
            for z in range(depth):
                if (first_stage + stage) % 2 == 0:
                    row = locate(forward, shape, z, y, rows)
                    _flux_row(work, ahead, fluxes, forward, potential, shape, row)
                    if sums.size:
                        _add_up(sums[0], y, line, width)
                else:
                    row = locate(adjoint, shape, z, y, rows)
                    _step_row(work, image, ahead, fluxes, adjoint, energy, shape, row, leap, sums)
    swap_float_mode(mode)
