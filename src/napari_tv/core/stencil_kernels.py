"""Compiled passes over the rows of a tabulated stencil: see ``differences.Operator``.

A table is ``(starts, places, coefficients)``: output m sums the terms ``starts[m]`` to
``starts[m + 1]``, a multiple of four, each with a place (source, dz, dy, dx). A shape is
``(S, Z, Y, X)``. A row is worked on in several short loops through scratch lines, which stay in
the first cache: one loop that read the table at each step would take twice as long.

A penalty is ``(flags, bounds, radii, offset)``: the components ``bounds[g]`` to ``bounds[g + 1]``
form group g, whose norm has the weight ``radii[g]``; ``offset``, unless empty, is added to the
stencil's output.
"""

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
    minimum,
    scratch,
    sqrt,
    store,
    swap_float_mode,
    total,
    where_above,
    widen,
)
from napari_tv.core.wavefront import Span, covers

GAUSSIAN, POISSON, ABSOLUTE = range(3)
HYPERSURFACE, HUBER, GEMAN_MCCLURE = range(3)


@inline
def _wrap(index: int, size: int) -> int:
    return index + size if index < 0 else index - size if index >= size else index


@inline
def _locate(table: Any, shape: Any, z: int, y: int, rows: Array) -> int:
    """Fill ``rows`` with where each term's row starts, and return where this row does."""
    samples, depth, height, width = shape
    places = table[1]
    for t in range(len(table[2])):
        plane = places[t, 0] * samples * depth + _wrap(z + places[t, 1], depth)
        rows[t] = (plane * height + _wrap(y + places[t, 2], height)) * width
    return (z * height + y) * width


@inline
def _combine(
    line: Array, source: Array, table: Any, rows: Array, m: int, base: int, width: int
) -> None:
    """line ← output m, for the sample that starts at ``base``.

    Vectors run over the row's ends, where the array allows it. The ends are then put right.
    """
    starts, places, coefficients = table
    first, stop = 1, width - 1
    for t in range(starts[m], starts[m + 1], 4):
        a, b = base + rows[t] + places[t, 3], base + rows[t + 1] + places[t + 1, 3]
        c, d = base + rows[t + 2] + places[t + 2, 3], base + rows[t + 3] + places[t + 3, 3]
        ka, kb, kc, kd = (
            coefficients[t],
            coefficients[t + 1],
            coefficients[t + 2],
            coefficients[t + 3],
        )
        low = LANES if min(a, b, c, d) < 0 else 0
        high = min(width, (len(source) - max(a, b, c, d)) // LANES * LANES)
        first, stop, fresh = max(first, low), min(stop, high), t == starts[m]
        for x in range(low, high, LANES):
            value = load(source, a + x, LANES) * ka + load(source, b + x, LANES) * kb
            value += load(source, c + x, LANES) * kc + load(source, d + x, LANES) * kd
            store(line, x, LANES, value if fresh else value + load(line, x, LANES))
    x = 0
    while x < width:
        end = line.dtype.type(0)
        for t in range(starts[m], starts[m + 1]):
            end += (
                source[np.uintp(base + rows[t] + _wrap(x + places[t, 3], width))] * coefficients[t]
            )
        line[x] = end
        x = max(x + 1, stop) if x + 1 == first else x + 1


@inline
def _clear(line: Array, width: int) -> None:
    for x in range(0, width, LANES):
        store(line, x, LANES, full(line, 0))


@inline
def _accumulate(line: Array, x: int, value: Any) -> None:
    store(line, x, LANES, load(line, x, LANES) + value)


@inline
def _shrinkage(norms: Array, radius: Any, width: int) -> None:
    """From squared norms to the factors that project onto the ball."""
    for x in range(0, width, LANES):
        store(norms, x, LANES, 1 / sqrt(maximum(load(norms, x, LANES) / (radius * radius), 1)))


@inline
def _rescale(values: Array, j: int, factors: Array, width: int) -> None:
    for x in range(0, width, LANES):
        store(values, j + x, width - x, load(values, j + x, width - x) * load(factors, x, LANES))


@kernel
def apply(
    source: Array, out: Array, table: Any, flags: Array, shape: Any, first: int, stop: int
) -> None:
    """out ← the table applied to source, and zero where ``flags``, unless empty, say so."""
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table[2]), np.intp)
    line = scratch(out, width)
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            for m in range(len(table[0]) - 1):
                for s in range(samples):
                    _combine(line, source, table, rows, m, s * size, width)
                    for x in range(0, width, LANES):
                        value = load(line, x, LANES)
                        if len(flags):
                            value = flagged(value, flags, row + x, width - x, m)
                        store(out, (m * samples + s) * size + row + x, width - x, value)


@inline
def _argument(
    line: Array,
    fields: Array,
    table: Any,
    rows: Array,
    offset: Array,
    shape: Any,
    m: int,
    s: int,
    row: int,
) -> int:
    """line ← component m of A·fields + offset. Returns its index among the components."""
    samples, depth, height, width = shape
    size = depth * height * width
    j = (m * samples + s) * size + row
    _combine(line, fields, table, rows, m, s * size, width)
    if len(offset):
        for x in range(0, width, LANES):
            _accumulate(line, x, load(offset, j + x, width - x))
    return j


@inline
def _ascend_row(
    work: Any,
    ahead: Array,
    dual: Array,
    table: Any,
    penalty: Any,
    shape: Any,
    row: int,
    step: Any,
    damping: Any,
) -> None:
    """dual ← Π(damping · (dual + step · A·ahead))."""
    rows, line, norms = work
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    for g in range(len(radii)):
        _clear(norms, width)
        for m in range(bounds[g], bounds[g + 1]):
            for s in range(samples):
                j = _argument(line, ahead, table, rows, offset, shape, m, s, row)
                for x in range(0, width, LANES):
                    n = width - x
                    q = (load(dual, j + x, n) + load(line, x, LANES) * step) * damping
                    q = flagged(q, flags, row + x, n, m)
                    store(dual, j + x, n, q)
                    _accumulate(norms, x, q * q)
        _shrinkage(norms, radii[g], width)
        for k in range(bounds[g] * samples, bounds[g + 1] * samples):
            _rescale(dual, k * depth * height * width + row, norms, width)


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
    work: Any,
    fields: Array,
    ahead: Array,
    dual: Array,
    table: Any,
    fit: Any,
    shape: Any,
    row: int,
    step: Any,
    leap: Any,
) -> None:
    """fields ← prox(fields − step · Aᵀdual), and ahead ← fields + leap · their change."""
    rows, line, _ = work
    data, kind, background, lowest = fit
    samples, depth, height, width = shape
    size = depth * height * width
    for m in range(len(table[0]) - 1):
        for s in range(samples):
            _combine(line, dual, table, rows, m, s * size, width)
            for x in range(0, width, LANES):
                n, i = width - x, (m * samples + s) * size + row + x
                old = load(fields, i, n)
                new = old - load(line, x, LANES) * step
                if m == 0:
                    new = maximum(_fit(new, load(data, i, n), step, kind, background), lowest)
                store(fields, i, n, new)
                store(ahead, i, n, new + (new - old) * leap)


@kernel
def primal_dual(
    fields: Array,
    ahead: Array,
    dual: Array,
    forward: Any,
    adjoint: Any,
    penalty: Any,
    fit: Any,
    shape: Any,
    steps: Array,
    first_stage: int,
    span: Span,
) -> None:
    """Take ``span`` through the half-steps ``steps``; counted from ``first_stage``, even is dual.

    ``fit`` is ``(data, kind, background, lowest value)``.
    """
    mode = swap_float_mode(FLUSH)
    rows = np.empty(max(len(forward[2]), len(adjoint[2])), np.intp)
    work = rows, scratch(dual, shape[3]), scratch(dual, shape[3])
    for front in range(span[0], span[2] + 2 * len(steps)):
        for stage in range(len(steps)):
            if not covers(span, stage, front - stage):
                continue
            y, step, factor = _wrap(front - stage, shape[2]), steps[stage, 0], steps[stage, 1]
            for z in range(shape[1]):
                if (first_stage + stage) % 2 == 0:
                    row = _locate(forward, shape, z, y, rows)
                    _ascend_row(work, ahead, dual, forward, penalty, shape, row, step, factor)
                else:
                    row = _locate(adjoint, shape, z, y, rows)
                    _descend_row(work, fields, ahead, dual, adjoint, fit, shape, row, step, factor)
    swap_float_mode(mode)


@kernel
def split(
    fields: Array,
    target: Array,
    dual: Array,
    table: Any,
    penalty: Any,
    relax: Any,
    damping: Any,
    shape: Any,
    first: int,
    stop: int,
) -> None:
    """ADMM's update of the split z ≈ A·fields, kept as its scaled ``dual`` and z − dual."""
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table[2]), np.intp)
    line, norms = scratch(dual, width), scratch(dual, width)
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            for g in range(len(radii)):
                _clear(norms, width)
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
                            _accumulate(norms, x, q * q)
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
    table: Any,
    penalty: Any,
    unit: Any,
    huber: Any,
    sums: Array,
    shape: Any,
    first: int,
    stop: int,
) -> None:
    """Add each row's penalty, and its Fenchel–Young gap to ``unit · dual``, to ``sums``.

    Norms below ``huber`` are rounded off to a parabola.
    """
    flags, bounds, radii, offset = penalty
    samples, depth, _, width = shape
    rows = np.empty(len(table[2]), np.intp)
    line, norms, pairings = scratch(dual, width), scratch(dual, width), scratch(dual, width)
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            energy = gap = full(sums, 0)
            for g in range(len(radii)):
                _clear(norms, width)
                _clear(pairings, width)
                rounding = huber / (2 * radii[g])
                for m in range(bounds[g], bounds[g + 1]):
                    for s in range(samples):
                        j = _argument(line, fields, table, rows, offset, shape, m, s, row)
                        for x in range(0, width, LANES):
                            value = flagged(load(line, x, LANES), flags, row + x, width - x, m)
                            q = load(dual, j + x, width - x) * unit
                            _accumulate(norms, x, value * value)
                            _accumulate(pairings, x, (value - q * rounding) * q)
                for x in range(0, width, LANES):
                    norm = load(norms, x, LANES)
                    cost = sqrt(norm)
                    if huber > 0:
                        cost = where_above(cost, huber, cost - huber / 2, norm / (2 * huber))
                    energy += widen(cost * radii[g], width - x)
                    gap += widen(cost * radii[g] - load(pairings, x, LANES), width - x)
            sums[0, y] += total(energy)
            sums[1, y] += total(gap)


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


@kernel
def flux(
    image: Array,
    out: Array,
    psi: Array,
    table: Any,
    flags: Array,
    edge: Any,
    kind: int,
    sums: Array,
    shape: Any,
    first: int,
    stop: int,
) -> None:
    """With t = |A·image| / edge: psi ← ψ(t), out ← ψ(t) · A·image; add φ(t) to ``sums`` by row."""
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table[2]), np.intp)
    count, line, norms = len(table[0]) - 1, scratch(out, width), scratch(out, width)
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            energy = full(sums, 0)
            _clear(norms, width)
            for m in range(count):
                for s in range(samples):
                    _combine(line, image, table, rows, m, s * size, width)
                    for x in range(0, width, LANES):
                        value = flagged(load(line, x, LANES), flags, row + x, width - x, m)
                        store(out, (m * samples + s) * size + row + x, width - x, value)
                        _accumulate(norms, x, value * value)
            for x in range(0, width, LANES):
                cost, weight = _potential(load(norms, x, LANES) / (edge * edge), kind)
                store(norms, x, LANES, weight)
                store(psi, row + x, width - x, weight)
                energy += widen(cost, width - x)
            for k in range(count * samples):
                _rescale(out, k * size + row, norms, width)
            sums[y] += total(energy)
