"""Restoring the colour samples of an image one by one, where they are separate channels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem, Solver


def of_sample(problem: Problem, sample: int) -> Problem:
    image = problem.image[sample : sample + 1]
    return replace(problem, image=image, peak=float(np.abs(image).max()))


class SideBySide(Solver):
    """One solver for each sample, stepped together."""

    def __init__(self, solvers: Sequence[Solver]) -> None:
        self._solvers = solvers

    def stride(self) -> int:
        return min(max(solver.stride() for solver in self._solvers), 1)

    def step(self) -> None:
        for solver in self._solvers:
            solver.advance(solver.stride())
        known = [solver.share_done for solver in self._solvers if solver.share_done is not None]
        self.share_done = min(known, default=None)

    def measure(self) -> tuple[float, float]:
        energies, errors = zip(*(solver.measure() for solver in self._solvers), strict=True)
        return float(np.mean(energies)), max(errors)

    def solution(self) -> Array:
        return np.concatenate([solver.solution() for solver in self._solvers])
