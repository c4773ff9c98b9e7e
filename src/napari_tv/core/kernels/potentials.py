"""Compiled passes of a smooth potential on a tabulated stencil: see ``stencil_rows``."""

from typing import Any, NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, ImageShape
from napari_tv.core.kernels.simd import (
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
from napari_tv.core.kernels.stencil_rows import (
    Table,
    Workspace,
    accumulate,
    clear,
    combine,
    locate,
    rescale,
    wrap,
)
from napari_tv.core.kernels.wavefront import Span, covers

HYPERSURFACE, HUBER, GEMAN_MCCLURE = range(3)
COST, RESIDUAL, GRADIENT = range(3)
"""The rows of ``momentum``'s sums."""


class ScaledPotential(NamedTuple):
    flags: Array
    edge: Any
    kind: int


class GradientStep(NamedTuple):
    data: Array
    stiffness: Any
    step: Any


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
    work: Workspace,
    image: Array,
    out: Array,
    table: Table,
    potential: ScaledPotential,
    shape: ImageShape,
    row: int,
) -> None:
    """With t = |A·image| / edge: out ← ψ(t) · A·image. Leaves φ in the line and ψ in the norms."""
    rows, line, norms = work
    flags, edge, kind = potential
    samples, depth, height, width = shape
    size, count = depth * height * width, len(table.starts) - 1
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
    table: Table,
    potential: ScaledPotential,
    sums: Array,
    shape: ImageShape,
    first: int,
    stop: int,
) -> None:
    """With t = |A·image| / edge: psi ← ψ(t), out ← ψ(t) · A·image; add φ(t) to row ``sums``."""
    width, rows = shape.width, np.empty(len(table.coefficients), np.intp)
    line, norms = scratch(out, width), scratch(out, width)
    for z in range(shape.depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            _flux_row(Workspace(rows, line, norms), image, out, table, potential, shape, row)
            _add_up(sums, y, line, width)
            for x in range(0, width, LANES):
                store(psi, row + x, width - x, load(norms, x, LANES))


@inline
def _step_row(
    work: Workspace,
    image: Array,
    ahead: Array,
    fluxes: Array,
    table: Table,
    descent: GradientStep,
    shape: ImageShape,
    row: int,
    extrapolation: Any,
    sums: Array,
) -> None:
    """image ← ahead − step · gradient, and ahead ← image + extrapolation · its change. If
    ``sums`` is not empty, only they change."""
    rows, line, squares = work
    data, stiffness, step = descent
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
                store(ahead, i, n, value + (value - load(image, i, n)) * extrapolation)
                store(image, i, n, value)
        if sums.size:
            _add_up(sums[RESIDUAL], y, squares, width)
            _add_up(sums[GRADIENT], y, line, width)


@kernel
def momentum(
    image: Array,
    ahead: Array,
    fluxes: Array,
    forward: Table,
    adjoint: Table,
    potential: ScaledPotential,
    descent: GradientStep,
    shape: ImageShape,
    sums: Array,
    extrapolations: Array,
    first_stage: int,
    span: Span,
) -> None:
    """Accelerated descent on a smooth denoising energy, by half-steps: the flux, then the step.

    If ``sums`` is not empty, nothing moves: each row's
    potential, squared residual and squared gradient at ``ahead`` are added to it.
    """
    mode = swap_float_mode(FLUSH)
    _, depth, height, width = shape
    rows = np.empty(max(len(forward.coefficients), len(adjoint.coefficients)), np.intp)
    line = scratch(image, width)
    work = Workspace(rows, line, scratch(image, width))
    for front in range(span.first, span.stop + 2 * len(extrapolations)):
        for stage in range(len(extrapolations)):
            if not covers(span, stage, front - stage):
                continue
            y, extrapolation = wrap(front - stage, height), extrapolations[stage]
            for z in range(depth):
                if (first_stage + stage) % 2 == 0:
                    row = locate(forward, shape, z, y, rows)
                    _flux_row(work, ahead, fluxes, forward, potential, shape, row)
                    if sums.size:
                        _add_up(sums[COST], y, line, width)
                else:
                    row = locate(adjoint, shape, z, y, rows)
                    _step_row(
                        work,
                        image,
                        ahead,
                        fluxes,
                        adjoint,
                        descent,
                        shape,
                        row,
                        extrapolation,
                        sums,
                    )
    swap_float_mode(mode)
