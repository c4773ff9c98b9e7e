"""The least total variation within a given distance of the data."""

import numpy as np

from napari_tv.core.arrays import Array, dot
from napari_tv.core.blur import Blur
from napari_tv.core.differences import gradient
from napari_tv.core.problem import Problem
from napari_tv.models.methods.admm import Admm, Pointwise
from napari_tv.models.methods.terms import Gaussian, Penalty


class Ball(Pointwise):
    """The constraint mean((Ku − f)²) ≤ σ²."""

    strictness = 3.0  # The variation changes by a few times the relative change of σ.

    def __init__(self, problem: Problem, blur: Blur, sigma: float) -> None:
        super().__init__(blur.extend(problem.image), blur.frame, self.project)
        self.fit = Gaussian(problem)
        self.radius = sigma * self.fit.total(np.ones_like(problem.image)) ** 0.5
        self._multiplier = 1 / sigma

    def _distance(self, prediction: Array) -> float:
        return float(np.sqrt(2 * self.fit.energy(prediction)))

    def project(self, prediction: Array, _: float = 0.0) -> Array:
        return self.fit.prox(prediction, max(self._distance(prediction) / self.radius - 1, 0))

    def retune(self, rho: float) -> None:
        # The constraint acts as a Gaussian fit whose curvature is its Lagrange multiplier.
        self._multiplier = (
            self.rho * dot(self._dual, self._dual) ** 0.5 / self.radius or self._multiplier
        )
        self.set_rho(2 * (self._multiplier * min(self._multiplier, rho)) ** 0.5)

    def energy(self, prediction: Array) -> float:
        self.violation = max(self._distance(prediction) / self.radius - 1, 0)
        return 0.0


class ConstrainedRof(Admm):
    """Without a PSF or missing pixels, the iterate is projected onto the constraint, and the error
    is the relative duality gap."""

    def __init__(self, problem: Problem, sigma: float, nonnegative: bool) -> None:
        blur = problem.blur()
        self._ball = Ball(problem, blur, sigma)
        self._exact = problem.psf is None and problem.valid is None and not nonnegative
        super().__init__(
            problem, blur, Penalty(gradient, 1.0), self._ball, nonnegative, problem.image
        )

    def solution(self) -> Array:
        return self._ball.project(self.fields[0]) if self._exact else super().solution()

    def measure(self) -> tuple[float, float]:
        estimate = super().measure()
        if not self._exact:
            return estimate
        self.violation = 0.0
        variation, _ = self.penalty.measure(
            self.operator, self.offset, self.solution()[None], self.dual
        )
        force = self.rho * self.operator.adjoint(self.dual)[0]
        bound = dot(force, self.problem.image) - self._ball.radius * dot(force, force) ** 0.5
        return variation, self.problem.relative(variation - bound, variation, 1.0, 0.0)
