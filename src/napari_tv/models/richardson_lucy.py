"""Richardson–Lucy deconvolution with a TV term, after Dey et al. (2006)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import kl_div

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import Model, is_flat
from napari_tv.models.methods.lucy import Counts, Lucy
from napari_tv.models.parameters import Level, parameter
from napari_tv.models.penalised import REACH_PER_WEIGHT
from napari_tv.models.statistics import ImageStatistics

_NEAR = 16
"""Pixels away that the image matters even under a small weight. Fitted to tiles' seams."""
_UNFINISHED = 4
"""The error stays this many times the tolerance or more, so that none cuts the iterations short."""
_MOST_ITERATIONS = 1_000_000


@dataclass(frozen=True)
class RichardsonLucy(Model):
    """A set number of multiplicative steps toward the least KL(f, Ku + background) + weight · TV.

    With ``weight=0`` and ``accelerated=False`` it is the classical method, from a flat start and
    with Bertero and Boccacci's weights at an open boundary. The result is not negative, unless
    the image is: that is then raised to 0 for the run, and the result lowered again.
    """

    weight: Level = parameter(
        None, "How much to smooth, as a pure number. 0 is plain Richardson–Lucy."
    )
    iterations: int = parameter(
        80, "More are sharper, and at a small weight noisier.", positive=True, most=_MOST_ITERATIONS
    )
    background: float = parameter(
        0.0,
        "Counts that every pixel gets besides the scene's, such as the camera's offset.",
        kw_only=True,
        rare=True,
    )
    accelerated: bool = parameter(
        True,
        "Use momentum. N iterations then go about as far as N²/8 plain ones.",
        kw_only=True,
        rare=True,
    )

    title = "Richardson–Lucy with TV"

    def solve(self, problem: Problem) -> Solver:
        if is_flat(problem) and not self.background:
            return Finished(problem.image)
        return _Iterations(problem, self)

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        light = max(statistics.brightness - min(statistics.lowest, 0), 1e-300)
        return {"weight": statistics.weight() / light}

    def refined(self) -> str | None:
        return None

    def coarsened(self, factor: float) -> Self:
        return self.rescaled({"weight": 1 / factor})

    def relative_weight(self, contrast: float) -> float:
        return float(np.min(self.weight or 0))

    def reach(self, contrast: float) -> float:
        return _NEAR + REACH_PER_WEIGHT * float(np.max(self.weight or 0))

    def copies(self, axes: int, blurred: bool) -> float:
        return 20

    def splits_haze(self) -> bool:
        return True


class _Iterations(Solver):
    """The error is the energy's relative change, and 0 after the last iteration."""

    def __init__(self, problem: Problem, model: RichardsonLucy) -> None:
        assert isinstance(model.weight, float)
        self._problem, self.budget, log = problem, model.iterations, problem.step_log
        lowest = min(float(problem.image.min()), 0.0)
        self._floor = min(log.shared("floor", lowest), lowest)
        image = problem.image - self._floor
        self._unit = log.shared("unit", float(image.mean(dtype=np.float64)) or 1.0)
        counts = Counts(image / self._unit, model.background / self._unit)
        self._lucy = Lucy(problem, counts, model.weight, accelerated=model.accelerated)
        self._energy = np.inf

    def stride(self) -> int:
        return min(4 * super().stride(), self.budget - self.iterations)

    @blas.serial()
    def step(self) -> None:
        self._lucy.step()

    @blas.serial()
    def measure(self) -> tuple[float, float]:
        lucy, valid = self._lucy, self._problem.valid
        terms = kl_div(lucy.counts.image, lucy.predict(lucy.scene))
        fit = np.sum(terms, dtype=np.float64, where=True if valid is None else valid)
        cost = lucy.weight * lucy.gradient_norms().sum(dtype=np.float64)
        before, self._energy = self._energy, float(self._unit * (fit + cost))
        self.share_done = self.iterations / self.budget
        if self.iterations >= self.budget:
            return self._energy, 0.0
        change = min(abs(before - self._energy) / (abs(self._energy) or 1), 1)
        return self._energy, max(change, _UNFINISHED * self._problem.tol, 1e-9)

    def solution(self) -> Array:
        return self._lucy.scene[self._lucy.blur.frame] * self._unit + self._floor
