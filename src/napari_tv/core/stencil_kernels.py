"""Compiled passes over the rows of a tabulated stencil: see ``differences.Operator``.

A table is ``(starts, places, coefficients)``: output m sums the terms ``starts[m]`` to
``starts[m + 1]``, each with a place (source, dz, dy, dx). A shape is ``(S, Z, Y, X)``.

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
    load_beside,
    maximum,
    minimum,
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
    for t in range(len(rows)):
        plane = places[t, 0] * samples * depth + _wrap(z + places[t, 1], depth)
        rows[t] = (plane * height + _wrap(y + places[t, 2], height)) * width
    return (z * height + y) * width


@inline
def _combine(source: Array, table: Any, rows: Array, m: int, base: int, x: int, width: int) -> Any:
    """Output m from column x on, for the sample that starts at ``base``."""
    starts, places, coefficients = table
    out = full(source, 0)
    if 0 < x < width - LANES:
        for t in range(starts[m], starts[m + 1]):
            out += load(source, rows[t] + base + x + places[t, 3], LANES) * coefficients[t]
    else:
        for t in range(starts[m], starts[m + 1]):
            out += load_beside(source, rows[t] + base, x, places[t, 3], width) * coefficients[t]
    return out


@inline
def _rescale(values: Array, first: int, stop: int, size: int, i: int, n: int, factor: Any) -> None:
    for j in range(first, stop):
        store(values, j * size + i, n, load(values, j * size + i, n) * factor)


@kernel
def apply(
    source: Array, out: Array, table: Any, flags: Array, shape: Any, first: int, stop: int
) -> None:
    """out ← the table applied to source, and zero where ``flags``, unless empty, say so."""
    samples, depth, height, width = shape
    size, rows = depth * height * width, np.empty(len(table[2]), np.intp)
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            for m in range(len(table[0]) - 1):
                for s in range(samples):
                    for x in range(0, width, LANES):
                        value = _combine(source, table, rows, m, s * size, x, width)
                        if len(flags):
                            value = flagged(value, flags, row + x, width - x, m)
                        store(out, (m * samples + s) * size + row + x, width - x, value)


@inline
def _argument(
    fields: Array,
    table: Any,
    rows: Array,
    offset: Array,
    shape: Any,
    m: int,
    s: int,
    row: int,
    x: int,
) -> Any:
    """Component m of A·fields + offset, and its index among the components."""
    samples, depth, height, width = shape
    size = depth * height * width
    j = (m * samples + s) * size + row + x
    value = _combine(fields, table, rows, m, s * size, x, width)
    if len(offset):
        value += load(offset, j, width - x)
    return value, j


@inline
def _ascend_row(
    ahead: Array,
    dual: Array,
    table: Any,
    rows: Array,
    penalty: Any,
    shape: Any,
    row: int,
    step: Any,
    damping: Any,
) -> None:
    """dual ← Π(damping · (dual + step · A·ahead))."""
    flags, bounds, radii, offset = penalty
    samples, depth, height, width = shape
    for g in range(len(radii)):
        for x in range(0, width, LANES):
            n, norm = width - x, full(dual, 0)
            for m in range(bounds[g], bounds[g + 1]):
                for s in range(samples):
                    value, j = _argument(ahead, table, rows, offset, shape, m, s, row, x)
                    q = flagged((load(dual, j, n) + value * step) * damping, flags, row + x, n, m)
                    store(dual, j, n, q)
                    norm += q * q
            shrink = 1 / sqrt(maximum(norm / (radii[g] * radii[g]), 1))
            size = depth * height * width
            _rescale(dual, bounds[g] * samples, bounds[g + 1] * samples, size, row + x, n, shrink)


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
    fields: Array,
    ahead: Array,
    dual: Array,
    table: Any,
    rows: Array,
    fit: Any,
    shape: Any,
    row: int,
    step: Any,
    leap: Any,
) -> None:
    """fields ← prox(fields − step · Aᵀdual), and ahead ← fields + leap · their change."""
    data, kind, background, lowest = fit
    samples, depth, height, width = shape
    size = depth * height * width
    for m in range(len(table[0]) - 1):
        for s in range(samples):
            for x in range(0, width, LANES):
                n, i = width - x, (m * samples + s) * size + row + x
                old = load(fields, i, n)
                new = old - _combine(dual, table, rows, m, s * size, x, width) * step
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
    rows = np.empty(len(forward[2]), np.intp)
    for front in range(span[0], span[2] + 2 * len(steps)):
        for stage in range(len(steps)):
            if not covers(span, stage, front - stage):
                continue
            y, step, factor = _wrap(front - stage, shape[2]), steps[stage, 0], steps[stage, 1]
            for z in range(shape[1]):
                if (first_stage + stage) % 2 == 0:
                    row = _locate(forward, shape, z, y, rows)
                    _ascend_row(ahead, dual, forward, rows, penalty, shape, row, step, factor)
                else:
                    row = _locate(adjoint, shape, z, y, rows)
                    _descend_row(fields, ahead, dual, adjoint, rows, fit, shape, row, step, factor)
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
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            for g in range(len(radii)):
                for x in range(0, width, LANES):
                    n, norm = width - x, full(dual, 0)
                    for m in range(bounds[g], bounds[g + 1]):
                        for s in range(samples):
                            value, j = _argument(fields, table, rows, offset, shape, m, s, row, x)
                            b = load(dual, j, n)
                            old = load(target, j, n) + b
                            t = old + (value - old) * relax + b
                            q = flagged(t * damping, flags, row + x, n, m)
                            store(target, j, n, t)
                            store(dual, j, n, q)
                            norm += q * q
                    shrink = 1 / sqrt(maximum(norm / (radii[g] * radii[g]), 1))
                    for k in range(bounds[g] * samples, bounds[g + 1] * samples):
                        j = k * size + row + x
                        b = load(dual, j, n) * shrink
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
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            energy = gap = full(sums, 0)
            for g in range(len(radii)):
                for x in range(0, width, LANES):
                    n = width - x
                    norm = pairing = duals = full(dual, 0)
                    for m in range(bounds[g], bounds[g + 1]):
                        for s in range(samples):
                            value, j = _argument(fields, table, rows, offset, shape, m, s, row, x)
                            value, q = flagged(value, flags, row + x, n, m), load(dual, j, n) * unit
                            norm += value * value
                            pairing += value * q
                            duals += q * q
                    cost = sqrt(norm)
                    if huber > 0:
                        cost = where_above(cost, huber, cost - huber / 2, norm / (2 * huber))
                        pairing -= duals * (huber / (2 * radii[g]))
                    energy += widen(cost * radii[g], n)
                    gap += widen(cost * radii[g] - pairing, n)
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
    count = len(table[0]) - 1
    for z in range(depth):
        for y in range(first, stop):
            row = _locate(table, shape, z, y, rows)
            energy = full(sums, 0)
            for x in range(0, width, LANES):
                n, norm = width - x, full(out, 0)
                for m in range(count):
                    for s in range(samples):
                        value = _combine(image, table, rows, m, s * size, x, width)
                        value = flagged(value, flags, row + x, n, m)
                        store(out, (m * samples + s) * size + row + x, n, value)
                        norm += value * value
                cost, weight = _potential(norm / (edge * edge), kind)
                store(psi, row + x, n, weight)
                _rescale(out, 0, count * samples, size, row + x, n, weight)
                energy += widen(cost, n)
            sums[y] += total(energy)
