"""The order of rows that runs several iterations in one pass over memory.

A primal-dual iteration is two half-steps, and a row's half-step needs only the previous
half-step of the rows next to it. So half-step ``k + 1`` can follow ``k`` down the image a row
behind, in place, while those rows are still in cache. To share the rows between threads, each
strip is first advanced as a trapezoid that loses a row on both sides at every half-step; the
triangles left at the seams are filled in afterwards. Every row sees the same operands whatever
the strips are, so the result does not depend on the number of threads.
"""

from collections.abc import Callable
from typing import NamedTuple

from napari_tv.core import threads
from napari_tv.core.kernels.simd import inline


class Span(NamedTuple):
    """At half-step k, rows ``first + k * first_slope`` up to ``stop + k * stop_slope``."""

    first: int
    first_slope: int
    stop: int
    stop_slope: int


def sweep(
    advance: Callable[[Span], None], rows: int, row_size: int, stages: int, periodic: bool
) -> None:
    """Call ``advance`` on spans that together take every row through ``stages`` half-steps.

    On a periodic image, which needs at least ``2 * stages`` rows, row numbers wrap.
    """
    strips = threads.strips(rows, row_size, least_rows=2 * stages)
    trapezoids, seams = [], []
    for first, stop in strips:
        seam_above, seam_below = periodic or first > 0, periodic or stop < rows
        trapezoids.append(Span(first, 1 if seam_above else 0, stop, -1 if seam_below else 0))
        if seam_above:
            seams.append(Span(first, -1, first, 1))
    threads.run(advance, trapezoids)
    if stages * stages * row_size < threads.LEAST_SHARED:
        for seam in seams:
            advance(seam)
    else:
        threads.run(advance, seams)


@inline
def covers(span: Span, stage: int, row: int) -> bool:
    return span.first + stage * span.first_slope <= row < span.stop + stage * span.stop_slope
