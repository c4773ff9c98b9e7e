"""The one solver loop."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from napari_tv.core import threads
from napari_tv.core.problem import Solver

TIGHT_TOL = 1e-4
"""Chosen: a tolerance below this may take many more iterations, and usually float64."""
_TIGHT_BUDGET = 10


class Measurement(NamedTuple):
    energy: float
    error: float
    is_last: bool


def converge(
    solver: Solver, tol: float, max_iter: int | None, min_iter: int = 0
) -> Iterator[Measurement]:
    """Step until the error is within ``tol``.

    Measurements fall on iterations that depend on neither the clock nor the threads, so a run can
    be repeated exactly.
    """
    budget = solver.budget * _TIGHT_BUDGET if 0 < tol < TIGHT_TOL else solver.budget
    limit = max_iter or budget
    last = False
    while not last:
        threads.check_cancelled()
        stop = min(min_iter, limit) if solver.iterations < min_iter else limit
        solver.advance(min(solver.stride(), stop - solver.iterations))
        energy, error = solver.measure()
        if math.isnan(energy + error):
            raise FloatingPointError(
                f"The energy became NaN at iteration {solver.iterations}. A parameter is probably "
                "many orders of magnitude from the image's values."
            )
        enough = error <= tol and (solver.iterations >= min_iter or error == 0)
        last = enough or solver.iterations >= limit
        yield Measurement(energy, error, last)
