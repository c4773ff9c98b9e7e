"""How near Adaptive's two kernels come to the machine's arithmetic rate, in a call at 512².

Operations are counted from the formulas. Ranking the matches and the covariance of overlapping
blocks take time but are not counted. Both kernels work from cache, so bandwidth is no limit.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import machine
from common import noisy, scene, table

import napari_tv as tv
from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.kernels import groups, matching

PER_DIFFERENCE = 3  # Subtract, square and add.
PER_COEFFICIENT = 26  # Three Haar transforms of 4, a gain of 12, and adding the estimate.
ROUNDS = 10


def matching_operations(_: Array, search: matching.Search, *__: Any) -> int:
    pixels = (search.rows + 1) * (search.columns + 1) * matching.STEP**2
    return PER_DIFFERENCE * pixels * (2 * search.radius + 1) * 2 * search.radius


def filtering_operations(
    planes: groups.Planes, _: Array, sizes: Array, basis: groups.Basis, *__: Any
) -> int:
    side = len(basis.side)
    transform = 2 * 2 * side**3  # Two matrix products.
    return int(sizes.sum()) * planes.layers * (3 * transform + PER_COEFFICIENT * side**2)


def measured(module: Any, name: str, operations: Callable[..., int]) -> tuple[float, float]:
    """The kernel's share of the whole call's time, and its operations a second on all threads."""
    image, kernel, calls = noisy(scene((512, 512)), 0.1), getattr(module, name), []

    def timed(*arguments: Any) -> None:
        start = time.perf_counter()
        kernel(*arguments)
        calls.append((time.perf_counter() - start, operations(*arguments)))

    tv.restore(image)
    with patch.object(module, name, timed):
        start = time.perf_counter()
        for _ in range(ROUNDS):
            tv.restore(image)
        whole = time.perf_counter() - start
    seconds = sum(spent for spent, _ in calls) / threads.count()
    return seconds / whole, sum(count for _, count in calls) / seconds


def rows() -> Iterator[tuple[str, str, str]]:
    arithmetic = machine.arithmetic()
    for title, module, name, operations in (
        ("Matching blocks", matching, "match", matching_operations),
        ("Filtering groups", groups, "filter_groups", filtering_operations),
    ):
        share, rate = measured(module, name, operations)
        yield title, f"{share:.0%}", f"{rate / arithmetic:.0%}"


if __name__ == "__main__":
    table(("Kernel", "Of the call's time", "Of the arithmetic rate"), rows())
