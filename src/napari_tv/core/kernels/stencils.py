"""Compiled passes of a tabulated stencil, and of a norm on it: see ``stencil_rows``."""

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
    minimum,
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

GAUSSIAN, POISSON, ABSOLUTE = range(3)
STEP, FACTOR = 0, 1
"""The columns of ``steps``. The factor is the dual's damping or the primal's extrapolation."""
ENERGY, GAP = 0, 1
"""The rows of ``sums``."""


class Norms(NamedTuple):
    """A penalty. The components ``bounds[g]`` to ``bounds[g + 1]`` form group g, whose norm has
    the weight ``radii[g]``. ``offset``, unless empty, is added to the stencil's output."""

    flags: Array
    bounds: Array
    radii: Array
    offset: Array


class DataTerm(NamedTuple):
    data: Array
    kind: int
    background: Any
    lowest: Any
    """The least value that the result may take."""


@inline
def _shrinkage(norms: Array, radius: Any, width: int) -> None:
    """From squared norms to the factors that project onto the ball."""
    for x in range(0, width, LANES):
        store(norms, x, LANES, 1 / sqrt(maximum(load(norms, x, LANES) / (radius * radius), 1)))


@kernel
def apply(
    source: Array, out: Array, table: Table, flags: Array, shape: ImageShape, first: int, stop: int
) -> None:
    """out ← the table applied to source, and zero where ``flags``, unless empty, say so."""
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table.coefficients), np.intp)
    line = scratch(out, width)
    for z in range(depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            for m in range(len(table.starts) - 1):
                for s in range(samples):
                    combine(line, source, table, rows, m, s * size, width)
                    for x in range(0, width, LANES):
                        value = load(line, x, LANES)
                        if len(flags):
                            value = flagged(value, flags, row + x, width - x, m)
                        store(out, (m * samples + s) * size + row + x, width - x, value)


@inline
def _argument(
    line: Array,
    fields: Array,
    table: Table,
    rows: Array,
    offset: Array,
    shape: ImageShape,
    m: int,
    s: int,
    row: int,
) -> int:
    """line ← component m of A·fields + offset. Returns its index among the components."""
    samples, depth, height, width = shape
    size = depth * height * width
    j = (m * samples + s) * size + row
    combine(line, fields, table, rows, m, s * size, width)
    if len(offset):
        for x in range(0, width, LANES):
            accumulate(line, x, load(offset, j + x, width - x))
    return j


@inline
def _ascend_row(
    work: Workspace,
    ahead: Array,
    dual: Array,
    table: Table,
    penalty: Norms,
    shape: ImageShape,
    row: int,
    step: Any,
    damping: Any,
) -> None:
    """dual ← Π(damping · (dual + step · A·ahead))."""
    rows, line, norms = work
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    for g in range(len(radii)):
        clear(norms, width)
        for m in range(bounds[g], bounds[g + 1]):
            for s in range(samples):
                j = _argument(line, ahead, table, rows, offset, shape, m, s, row)
                for x in range(0, width, LANES):
                    n = width - x
                    q = (load(dual, j + x, n) + load(line, x, LANES) * step) * damping
                    q = flagged(q, flags, row + x, n, m)
                    store(dual, j + x, n, q)
                    accumulate(norms, x, q * q)
        _shrinkage(norms, radii[g], width)
        for k in range(bounds[g] * samples, bounds[g + 1] * samples):
            rescale(dual, k * depth * height * width + row, norms, width)


@inline
def _fit(value: Any, data: Any, step: Any, kind: int, background: Any) -> Any:
    """The proximal map of a data term."""
    if kind == GAUSSIAN:
        return value + (data - value) * (step / (1 + step))
    if kind == ABSOLUTE:
        return value + minimum(maximum(data - value, -step), step)
    half = 0.5 * (value + background - step)
    root = sqrt(half * half + data * step)
    return where_above(half, 0, half + root, data * step / maximum(root - half, 1e-30)) - background


@inline
def _descend_row(
    work: Workspace,
    fields: Array,
    ahead: Array,
    dual: Array,
    table: Table,
    fit: DataTerm,
    shape: ImageShape,
    row: int,
    step: Any,
    extrapolation: Any,
) -> None:
    """fields ← prox(fields − step · Aᵀdual), and ahead ← fields + extrapolation · their change."""
    rows, line, _ = work
    data, kind, background, lowest = fit
    samples, depth, height, width = shape
    size = depth * height * width
    for m in range(len(table.starts) - 1):
        for s in range(samples):
            combine(line, dual, table, rows, m, s * size, width)
            for x in range(0, width, LANES):
                n, i = width - x, (m * samples + s) * size + row + x
                old = load(fields, i, n)
                new = old - load(line, x, LANES) * step
                if m == 0:
                    new = maximum(_fit(new, load(data, i, n), step, kind, background), lowest)
                store(fields, i, n, new)
                store(ahead, i, n, new + (new - old) * extrapolation)


@kernel
def primal_dual(
    fields: Array,
    ahead: Array,
    dual: Array,
    forward: Table,
    adjoint: Table,
    penalty: Norms,
    fit: DataTerm,
    shape: ImageShape,
    steps: Array,
    first_stage: int,
    span: Span,
) -> None:
    """Take ``span`` through the half-steps ``steps``. From ``first_stage`` on, even is dual."""
    mode = swap_float_mode(FLUSH)
    rows = np.empty(max(len(forward.coefficients), len(adjoint.coefficients)), np.intp)
    work = Workspace(rows, scratch(dual, shape.width), scratch(dual, shape.width))
    for front in range(span.first, span.stop + 2 * len(steps)):
        for stage in range(len(steps)):
            if not covers(span, stage, front - stage):
                continue
            y, step, factor = (
                wrap(front - stage, shape.height),
                steps[stage, STEP],
                steps[stage, FACTOR],
            )
            for z in range(shape.depth):
                if (first_stage + stage) % 2 == 0:
                    row = locate(forward, shape, z, y, rows)
                    _ascend_row(work, ahead, dual, forward, penalty, shape, row, step, factor)
                else:
                    row = locate(adjoint, shape, z, y, rows)
                    _descend_row(work, fields, ahead, dual, adjoint, fit, shape, row, step, factor)
    swap_float_mode(mode)


@kernel
def split(
    fields: Array,
    target: Array,
    dual: Array,
    table: Table,
    penalty: Norms,
    relax: Any,
    damping: Any,
    shape: ImageShape,
    first: int,
    stop: int,
) -> None:
    """ADMM's update of the split z ≈ A·fields, kept as its scaled ``dual`` and z − dual."""
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table.coefficients), np.intp)
    line, norms = scratch(dual, width), scratch(dual, width)
    for z in range(depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            for g in range(len(radii)):
                clear(norms, width)
                for m in range(bounds[g], bounds[g + 1]):
                    for s in range(samples):
                        at = _argument(line, fields, table, rows, offset, shape, m, s, row)
                        for x in range(0, width, LANES):
                            n, j = width - x, at + x
                            b = load(dual, j, n)
                            old = load(target, j, n) + b
                            t = old + (load(line, x, LANES) - old) * relax + b
                            q = flagged(t * damping, flags, row + x, n, m)
                            store(target, j, n, t)
                            store(dual, j, n, q)
                            accumulate(norms, x, q * q)
                _shrinkage(norms, radii[g], width)
                for k in range(bounds[g] * samples, bounds[g + 1] * samples):
                    for x in range(0, width, LANES):
                        n, j = width - x, k * size + row + x
                        b = load(dual, j, n) * load(norms, x, LANES)
                        store(dual, j, n, b)
                        store(target, j, n, load(target, j, n) - 2 * b)


@kernel
def measure(
    fields: Array,
    dual: Array,
    table: Table,
    penalty: Norms,
    unit: Any,
    huber: Any,
    sums: Array,
    shape: ImageShape,
    first: int,
    stop: int,
) -> None:
    """Add each row's penalty, and its Fenchel–Young gap to ``unit · dual``, to ``sums``.

    Norms below ``huber`` are rounded off to a parabola.
    """
    flags, bounds, radii, offset = penalty
    samples, depth, _, width = shape
    rows = np.empty(len(table.coefficients), np.intp)
    line, norms, pairings = scratch(dual, width), scratch(dual, width), scratch(dual, width)
    for z in range(depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            energy = gap = full(sums, 0)
            for g in range(len(radii)):
                clear(norms, width)
                clear(pairings, width)
                rounding = huber / (2 * radii[g])
                for m in range(bounds[g], bounds[g + 1]):
                    for s in range(samples):
                        j = _argument(line, fields, table, rows, offset, shape, m, s, row)
                        for x in range(0, width, LANES):
                            value = flagged(load(line, x, LANES), flags, row + x, width - x, m)
                            q = load(dual, j + x, width - x) * unit
                            accumulate(norms, x, value * value)
                            accumulate(pairings, x, (value - q * rounding) * q)
                for x in range(0, width, LANES):
                    norm = load(norms, x, LANES)
                    cost = sqrt(norm)
                    if huber > 0:
                        cost = where_above(cost, huber, cost - huber / 2, norm / (2 * huber))
                    energy += widen(cost * radii[g], width - x)
                    gap += widen(cost * radii[g] - load(pairings, x, LANES), width - x)
            sums[ENERGY, y] += total(energy)
            sums[GAP, y] += total(gap)


@kernel
def scaled_ascent(
    fields: Array,
    dual: Array,
    table: Table,
    penalty: Norms,
    steps: Array,
    factor: Any,
    rounding: Any,
    shape: ImageShape,
    first: int,
    stop: int,
) -> None:
    """dual ← Π((dual + σ · A·fields) / (1 + σ · rounding)), with σ = factor · a pixel's step."""
    mode = swap_float_mode(FLUSH)
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    rows = np.empty(len(table.coefficients), np.intp)
    line, norms = scratch(dual, width), scratch(dual, width)
    for z in range(depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            for g in range(len(radii)):
                clear(norms, width)
                for m in range(bounds[g], bounds[g + 1]):
                    for s in range(samples):
                        j = _argument(line, fields, table, rows, offset, shape, m, s, row)
                        for x in range(0, width, LANES):
                            n = width - x
                            step = load(steps, row + x, n) * factor
                            q = load(dual, j + x, n) + load(line, x, LANES) * step
                            q = flagged(q / (1 + step * rounding), flags, row + x, n, m)
                            store(dual, j + x, n, q)
                            accumulate(norms, x, q * q)
                _shrinkage(norms, radii[g], width)
                for k in range(bounds[g] * samples, bounds[g + 1] * samples):
                    rescale(dual, k * depth * height * width + row, norms, width)
    swap_float_mode(mode)


@kernel
def scaled_descent(
    out: Array,
    start: Array,
    dual: Array,
    table: Table,
    steps: Array,
    factor: Any,
    lowest: Any,
    shape: ImageShape,
    first: int,
    stop: int,
) -> None:
    """out ← start − factor · a pixel's step · Aᵀdual, with the first field at least ``lowest``."""
    mode = swap_float_mode(FLUSH)
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table.coefficients), np.intp)
    line = scratch(out, width)
    for z in range(depth):
        for y in range(first, stop):
            row = locate(table, shape, z, y, rows)
            for m in range(len(table.starts) - 1):
                for s in range(samples):
                    combine(line, dual, table, rows, m, s * size, width)
                    for x in range(0, width, LANES):
                        n, i = width - x, (m * samples + s) * size + row + x
                        step = load(steps, row + x, n) * factor
                        new = load(start, i, n) - load(line, x, LANES) * step
                        store(out, i, n, maximum(new, lowest) if m == 0 else new)
    swap_float_mode(mode)
