"""Richardson and Lucy's multiplicative step, with a TV term in the split-gradient form.

The penalty's gradient at a pixel is Σ c (u − neighbour), with conductances c. Its positive part
goes into the denominator and its negative part into the numerator, so no value turns negative.
"""

import math
from typing import NamedTuple

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.simd import kernel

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
    for z in range(scene.shape[1]):
        for y in range(first, stop):
            sums = out[z, y]
            sums[:] = edge * edge
            for sample in scene:
                row, deeper = sample[z, y], sample[along_z.after[z], y]
                below = sample[z, along_y.after[y]]
                for x in range(len(row)):
                    sums[x] += (
                        along_z.factor * (deeper[x] - row[x]) ** 2
                        + along_y.factor * (below[x] - row[x]) ** 2
                        + along_x.factor * (row[along_x.after[x]] - row[x]) ** 2
                        + (relative_edge * row[x]) ** 2
                    )
            for x in range(len(sums)):
                sums[x] = 1 / math.sqrt(sums[x])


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
    for z in range(len(scene)):
        nearer, deeper = along_z.before[z], along_z.after[z]
        for y in range(first, stop):
            above, below = along_y.before[y], along_y.after[y]
            for x in range(scene.shape[2]):
                left, right = along_x.before[x], along_x.after[x]
                own = conductance[z, y, x]
                from_z = along_z.factor * conductance[nearer, y, x]
                from_y = along_y.factor * conductance[z, above, x]
                from_x = along_x.factor * conductance[z, y, left]
                to_z, to_y, to_x = along_z.factor * own, along_y.factor * own, along_x.factor * own
                pull = from_z * ahead[nearer, y, x] + to_z * ahead[deeper, y, x]
                pull += from_y * ahead[z, above, x] + to_y * ahead[z, below, x]
                pull += from_x * ahead[z, y, left] + to_x * ahead[z, y, right]
                value = ahead[z, y, x]
                push = value * (from_z + from_y + from_x + to_z + to_y + to_x)
                # Neighbours move too, so the step in the penalty is halved: else a checkerboard
                # would swap its colours for ever.
                change = descent[z, y, x] + step.weight * (pull - push)
                new = value + value * change / (curvature[z, y, x] + 2 * step.weight * push)
                new = max(new, step.least)
                ratio = min(max(new / scene[z, y, x], _LEAST_RATIO), _MOST_RATIO)
                scene[z, y, x] = new
                if ratio > 1:
                    descent[z, y, x] = new * (1 + step.momentum * (ratio - 1))
                else:
                    descent[z, y, x] = new / (1 + step.momentum * (1 / ratio - 1))
