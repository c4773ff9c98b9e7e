"""The fused primal-dual sweep for ROF denoising with open boundaries.

``u`` and ``f`` are stacks of images ``(B, S, Z, Y, X)``. The dual field ``p`` lies in the unit
ball and is stored as ``(B, Y, Z, S, D, X)``, with D the directions x, y and, in a volume, z, so
that all that one row needs is contiguous.
"""

from typing import Any, NamedTuple

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    FLUSH,
    LANES,
    add_product,
    full,
    inline,
    kernel,
    load,
    load_between,
    maximum,
    shift_in,
    sqrt,
    store,
    swap_float_mode,
    total,
    widen,
)
from napari_tv.core.kernels.wavefront import Span, covers

_FRONT = 1 << 13
"""Values of one row in all the planes that are taken together. Tuned for a 512 kB cache."""

DUAL, PRIMAL = 0, 1
"""The columns of ``steps``."""
ENERGY, GAP = 0, 1
"""The second axis of ``sums``."""


class Grid(NamedTuple):
    """``samples`` has one entry a sample, and ``scale_z`` is None for a plane: the compiler sees
    both in the type, and builds one kernel for each case. It prunes ``is None`` only on an
    argument, which is why the helpers take ``scale_z`` again."""

    samples: tuple[int, ...]
    depth: int
    height: int
    width: int
    scale_x: Any
    scale_y: Any
    scale_z: Any


class _Row(NamedTuple):
    """Where a row starts in ``u`` and ``p``, and the steps to its samples and neighbours."""

    at_u: int
    at_p: int
    sample_u: int
    sample_p: int
    next_y: int
    next_z: int
    back_y: int
    back_z: int


class _Field(NamedTuple):
    """A vector of pixels for each direction."""

    x: Any
    y: Any
    z: Any


@inline
def _locate(grid: Grid, scale_z: Any, image: int, z: int, y: int) -> _Row:
    samples, depth, height, width = grid.samples, grid.depth, grid.height, grid.width
    plane = height * width
    sample_p = (2 if scale_z is None else 3) * width
    row_p = len(samples) * sample_p
    # At an edge the next row is the row itself, so the difference and its p stay zero.
    # The row before the first is the last, whose p is then zero as the divergence needs.
    next_y = width if y + 1 < height else 0
    next_z = plane if z + 1 < depth else 0
    back_y = (-1 if y > 0 else height - 1) * depth * row_p
    back_z = (-1 if z > 0 else depth - 1) * row_p
    at_u = (image * len(samples) * depth + z) * plane + y * width
    at_p = ((image * height + y) * depth + z) * row_p
    return _Row(at_u, at_p, depth * plane, sample_p, next_y, next_z, back_y, back_z)


@inline
def _read(u: Array, p: Array, grid: Grid, scale_z: Any, row: _Row, s: int, x: int, n: int) -> Any:
    """u, its unscaled differences and p, for sample s of the n pixels left in a row from x."""
    i, j, width = row.at_u + s * row.sample_u + x, row.at_p + s * row.sample_p + x, grid.width
    here = load(u, i, n)
    right = load(u, i + 1, n) if n > LANES else load_between(u, i + 1, 0, n - 1, u[i + n - 1])
    dz = pz = full(u, 0)
    if scale_z is not None:
        dz, pz = load(u, i + row.next_z, n) - here, load(p, j + 2 * width, n)
    differences = _Field(right - here, load(u, i + row.next_y, n) - here, dz)
    return here, differences, _Field(load(p, j, n), load(p, j + width, n), pz)


@inline
def _residual(
    p: Array,
    grid: Grid,
    scale_z: Any,
    row: _Row,
    s: int,
    x: int,
    n: int,
    field: _Field,
    weight: Any,
    misfit: Any,
) -> Any:
    """misfit + weight · div p, given the ``field`` p at these pixels."""
    j, width = row.at_p + s * row.sample_p + x, grid.width
    left = load(p, j - 1, n) if x > 0 else shift_in(field.x, p[j + width - 1])
    misfit = add_product(misfit, field.x - left, weight * grid.scale_x)
    misfit = add_product(
        misfit, field.y - load(p, j + width + row.back_y, n), weight * grid.scale_y
    )
    if scale_z is not None:
        behind = load(p, j + 2 * width + row.back_z, n)
        misfit = add_product(misfit, field.z - behind, weight * scale_z)
    return misfit


@inline
def _ascend(grid: Grid, scale_z: Any, differences: _Field, field: _Field, step: Any) -> Any:
    qx = add_product(field.x, differences.x, step * grid.scale_x)
    qy = add_product(field.y, differences.y, step * grid.scale_y)
    qz = field.z if scale_z is None else add_product(field.z, differences.z, step * scale_z)
    return qx, qy, qz


@inline
def _update(
    u: Array,
    f: Array,
    p: Array,
    grid: Grid,
    scale_z: Any,
    row: _Row,
    x: int,
    n: int,
    weight: Any,
    step: Any,
    dual: bool,
) -> None:
    """p ← Π(p + step · ∇u) if ``dual``, else u ← u + step · (f + weight · div p − u)."""
    norm = full(u, 0)
    for s in range(len(grid.samples)):
        _, differences, field = _read(u, p, grid, scale_z, row, s, x, n)
        qx, qy, qz = _ascend(grid, scale_z, differences, field, step)
        norm = add_product(add_product(norm, qx, qx), qy, qy)
        if scale_z is not None:
            norm = add_product(norm, qz, qz)
    shrink = 1 / sqrt(maximum(norm, 1))
    for s in range(len(grid.samples)):
        i, j = row.at_u + s * row.sample_u + x, row.at_p + s * row.sample_p + x
        here, differences, field = _read(u, p, grid, scale_z, row, s, x, n)
        if dual:
            qx, qy, qz = _ascend(grid, scale_z, differences, field, step)
            store(p, j, n, qx * shrink)
            store(p, j + grid.width, n, qy * shrink)
            if scale_z is not None:
                store(p, j + 2 * grid.width, n, qz * shrink)
        else:
            misfit = load(f, i, n) - here
            residual = _residual(p, grid, scale_z, row, s, x, n, field, weight, misfit)
            store(u, i, n, add_product(here, residual, step))


@inline
def _half_step(
    u: Array,
    f: Array,
    p: Array,
    grid: Grid,
    scale_z: Any,
    row: _Row,
    weight: Any,
    step: Any,
    dual: bool,
) -> None:
    """Inside the row, constants let the compiler drop all masks, and the other half."""
    last = (grid.width - 1) // LANES * LANES
    for x in range(0, last, LANES):
        _update(u, f, p, grid, scale_z, row, x, LANES + 1, weight, step, dual)
    _update(u, f, p, grid, scale_z, row, last, grid.width - last, weight, step, dual)


@inline
def _measure(
    u: Array, f: Array, p: Array, grid: Grid, scale_z: Any, row: _Row, weight: Any, sums: Array
) -> Any:
    """A row's energy and its share of the gap, as terms that are each at least zero."""
    energy = gap = full(sums, 0)
    for x in range(0, grid.width, LANES):
        n = grid.width - x
        norm = pairing = misfits = residuals = full(u, 0)
        for s in range(len(grid.samples)):
            here, (dx, dy, dz), field = _read(u, p, grid, scale_z, row, s, x, n)
            dx, dy = dx * grid.scale_x, dy * grid.scale_y
            if scale_z is not None:
                dz *= scale_z
            norm += dx * dx + dy * dy + dz * dz
            pairing += dx * field.x + dy * field.y + dz * field.z
            misfit = load(f, row.at_u + s * row.sample_u + x, n) - here
            residual = _residual(p, grid, scale_z, row, s, x, n, field, weight, misfit)
            misfits += misfit * misfit
            residuals += residual * residual
        norm = sqrt(norm)
        energy += widen(0.5 * misfits + weight * norm, n)
        gap += widen(0.5 * residuals + weight * (norm - pairing), n)
    return total(energy), total(gap)


@kernel
def advance(
    u: Array,
    f: Array,
    p: Array,
    grid: Grid,
    weight: Any,
    sums: Array,
    measured: Array,
    steps: Array,
    images: Array,
    span: Span,
) -> None:
    """Take ``span`` of each of ``images`` through one iteration for each pair of ``steps``.

    If it is ``measured``, a last stage leaves each row's energy and gap in ``sums``, ``(B, 2, Y)``.
    """
    mode = swap_float_mode(FLUSH)
    samples, depth, width, scale_z = grid.samples, grid.depth, grid.width, grid.scale_z
    count = len(steps)
    # The front would not fit the cache in a deep volume, so it takes a few planes at a time. Like
    # the rows, they lag by one at each iteration.
    planes = max(count, _FRONT // (len(samples) * width))
    if depth <= planes:
        planes = depth + count
    for image in images:
        for top in range(0, depth + count, planes):
            for front in range(span.first - count - 1, span.stop + 3 * count + 1):
                for k in range(count + 1):
                    y = front - k
                    dual, primal = covers(span, 2 * k, y), covers(span, 2 * k + 1, y)
                    if not (dual or primal):
                        continue
                    for z in range(max(top - k, 0), min(top + planes - k, depth)):
                        row = _locate(grid, scale_z, image, z, y)
                        if k < count and dual:
                            _half_step(u, f, p, grid, scale_z, row, weight, steps[k, DUAL], True)
                        if k < count and primal:
                            _half_step(u, f, p, grid, scale_z, row, weight, steps[k, PRIMAL], False)
                        if k == count and dual and measured[image]:
                            energy, gap = _measure(u, f, p, grid, scale_z, row, weight, sums)
                            if z == 0:
                                sums[image, ENERGY, y] = sums[image, GAP, y] = 0
                            sums[image, ENERGY, y] += energy
                            sums[image, GAP, y] += gap
    swap_float_mode(mode)
