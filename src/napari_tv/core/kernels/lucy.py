"""Richardson and Lucy's multiplicative step, with a TV term in the split-gradient form.

The penalty's gradient at a pixel is Σ c (u − neighbour), with conductances c. Its positive part
goes into the denominator and its negative part into the numerator, so no value turns negative.
"""

from typing import Any, NamedTuple

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import (
    LANES,
    full,
    inline,
    kernel,
    load,
    load_between,
    maximum,
    minimum,
    shift_in,
    sqrt,
    store,
    where_above,
)

_LEAST_RATIO, _MOST_RATIO = 0.2, 2.0
"""Chosen: no larger change of a pixel in one step is extrapolated."""


class Axis(NamedTuple):
    """The index ``before`` and ``after`` each one, which at an open edge is its own; and the
    square of the axis's scale."""

    before: Array
    after: Array
    factor: float


class Step(NamedTuple):
    weight: float
    momentum: float
    least: float
    largest_fall: float


@inline
def _left(array: Array, row: int, x: int, width: int, along_x: Axis, here: Any) -> Any:
    """The left neighbours of the vector ``here``, which starts at ``x`` in the row."""
    if x > 0:
        return load(array, row + x - 1, width - x)
    return shift_in(here, array[row + along_x.before[0]])


@inline
def _right(array: Array, row: int, x: int, width: int, along_x: Axis) -> Any:
    if width - x > LANES:
        return load(array, row + x + 1, LANES)
    return load_between(array, row + x + 1, 0, width - x - 1, array[row + along_x.after[width - 1]])


@kernel
def conductances(
    scene: Array,
    axes: tuple[Axis, Axis, Axis],
    edge: float,
    relative_edge: float,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """1 / √(|∇u|² + edge² + (relative_edge · u)²), for the rows from ``first`` to ``stop``."""
    along_z, along_y, along_x = axes
    samples, depth, height, width = scene.shape
    flat = scene.reshape(-1)
    for z in range(depth):
        for y in range(first, stop):
            at = (z * height + y) * width
            deeper, below = (along_z.after[z] - z) * height * width, (along_y.after[y] - y) * width
            for x in range(0, width, LANES):
                n, total = width - x, full(flat, edge * edge)
                for sample in range(samples):
                    row = sample * depth * height * width + at
                    here = load(flat, row + x, n)
                    dz = load(flat, row + deeper + x, n) - here
                    dy = load(flat, row + below + x, n) - here
                    dx, level = _right(flat, row, x, width, along_x) - here, relative_edge * here
                    total += along_z.factor * dz * dz + along_y.factor * dy * dy
                    total += along_x.factor * dx * dx + level * level
                store(out, at + x, n, 1 / sqrt(total))


@kernel
def update(
    ahead: Array,
    descent: Array,
    curvature: Array,
    conductance: Array,
    axes: tuple[Axis, Axis, Axis],
    step: Step,
    scene: Array,
    first: int,
    stop: int,
) -> None:
    """Step from ``ahead`` into ``scene``, which holds the last iterate, for one sample.

    ``descent`` is the data term's negative gradient. It is replaced by the next point ahead.
    """
    along_z, along_y, along_x = axes
    depth, height, width = scene.shape
    u, c = ahead.reshape(-1), conductance.reshape(-1)
    for z in range(depth):
        for y in range(first, stop):
            row = (z * height + y) * width
            nearer = (along_z.before[z] - z) * height * width
            deeper = (along_z.after[z] - z) * height * width
            above, below = (along_y.before[y] - y) * width, (along_y.after[y] - y) * width
            for x in range(0, width, LANES):
                i, n = row + x, width - x
                value, own = load(u, i, n), load(c, i, n)
                from_z = along_z.factor * load(c, i + nearer, n)
                from_y = along_y.factor * load(c, i + above, n)
                from_x = along_x.factor * _left(c, row, x, width, along_x, own)
                to_z, to_y, to_x = along_z.factor * own, along_y.factor * own, along_x.factor * own
                pull = from_z * load(u, i + nearer, n) + to_z * load(u, i + deeper, n)
                pull += from_y * load(u, i + above, n) + to_y * load(u, i + below, n)
                pull += from_x * _left(u, row, x, width, along_x, value)
                pull += to_x * _right(u, row, x, width, along_x)
                push = value * (from_z + from_y + from_x + to_z + to_y + to_x)
                stiffness = load(curvature, i, n)
                change = maximum(load(descent, i, n), -step.largest_fall * stiffness)
                change += step.weight * (pull - push)
                # Neighbours move too, so the step in the penalty is halved: else a checkerboard
                # would swap its colours for ever.
                new = value + value * change / (stiffness + 2 * step.weight * push)
                new = maximum(new, step.least)
                ratio = minimum(maximum(new / load(scene, i, n), _LEAST_RATIO), _MOST_RATIO)
                store(scene, i, n, new)
                rising = new * (1 + step.momentum * (ratio - 1))
                falling = new * ratio / (ratio + step.momentum * (1 - ratio))
                store(descent, i, n, where_above(ratio, 1, rising, falling))
