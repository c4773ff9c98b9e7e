"""The one solver loop."""

import math
from collections.abc import Iterator

from napari_tv.core import threads
from napari_tv.core.problem import Solver


def converge(solver: Solver, tol: float, max_iter: int | None) -> Iterator[tuple[float, float]]:
    """Step until the error is within ``tol``, and yield the energy and error of each measurement.

    Measurements fall on iterations that depend on neither the clock nor the threads, so a run can
    be repeated exactly.
    """
    limit = max_iter or solver.budget * (10 if 0 < tol < 1e-4 else 1)
    while True:
        threads.check_cancelled()
        solver.advance(min(solver.stride(), limit - solver.iterations))
        energy, error = solver.measure()
        if math.isnan(energy + error):
            raise FloatingPointError(
                f"The energy became NaN at iteration {solver.iterations}. A parameter is probably "
                "many orders of magnitude from the image's values."
            )
        yield energy, error
        if error <= tol or solver.iterations >= limit:
            return
