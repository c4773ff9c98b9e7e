"""The one solver loop."""

import math
from collections.abc import Iterator

from napari_tv.core import threads
from napari_tv.core.problem import Solver


def converge(
    solver: Solver, tol: float, max_iter: int | None, min_iter: int = 0
) -> Iterator[tuple[float, float, bool]]:
    """Step until the error is within ``tol``. Yield each measurement's energy and error, and
    whether it is the last.

    Measurements fall on iterations that depend on neither the clock nor the threads, so a run can
    be repeated exactly.
    """
    limit = max_iter or solver.budget * (10 if 0 < tol < 1e-4 else 1)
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
        yield energy, error, last
