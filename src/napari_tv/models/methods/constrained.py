"""The least total variation within a given distance of the data."""

import math
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, dot
from napari_tv.core.blur import Blur
from napari_tv.core.differences import gradient, magnitude
from napari_tv.core.problem import LONGEST_STRIDE, Problem
from napari_tv.models.methods.admm import Admm, Pointwise
from napari_tv.models.methods.fused_rof import PASS, FusedRof
from napari_tv.models.methods.terms import Gaussian, Penalty

# Tuned for the fewest iterations on the constrained cases of benchmarks/solvers.py.
_BALL_RHO = 2
_FIRST_SLOPE = 0.6  # Of log(fit) against log(weight).
_SLOPE_FALL = 3  # The most that one secant may divide the slope by.
_LONGEST_LOG_STEP = 1.5
_STRIDE_GROWS_EVERY = 60
_SLACK_OF_TOL = 0.3  # The search aims inside the constraint, by this share of the tolerance
_MOST_SLACK = 0.1  # and at most this share of the constraint.


class Ball(Pointwise):
    """The constraint mean((Ku − f)²) ≤ σ²."""

    violation_weight = 3.0  # The variation changes by a few times the relative change of σ.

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
        self.set_rho(_BALL_RHO * (self._multiplier * min(self._multiplier, rho)) ** 0.5)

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
        adjoint_dual = self.rho * self.operator.adjoint(self.dual)[0]
        bound = (
            dot(adjoint_dual, self.problem.image)
            - self._ball.radius * dot(adjoint_dual, adjoint_dual) ** 0.5
        )
        return variation, self.problem.relative(variation - bound, variation, 1.0, 0.0)


class _Trial(NamedTuple):
    log_weight: float
    log_fit: float


class WeightSearch(FusedRof):
    """The tuned path of ROF, with a secant search for the weight that meets the constraint.

    Any weight's dual value bounds the variation from below, so the error is a duality gap.
    """

    def __init__(self, problem: Problem, sigma: float) -> None:
        super().__init__(problem, problem.image[None], sigma, single=True)
        self._operator = problem.operator(gradient(problem.axes()))
        self._allowed = 0.5 * sigma**2 * problem.image.size
        self._feasible, self._slope = problem.image, _FIRST_SLOPE
        self._tried: _Trial | None = None
        self.violation = 0.0

    def stride(self) -> int:
        passes = 1 + (self.iterations + self._lead) // _STRIDE_GROWS_EVERY
        return min(passes * PASS, LONGEST_STRIDE)

    def measure(self) -> tuple[float, float]:
        energy, gap = self._sums[0].sum(axis=1).tolist()
        data = self.problem.image
        removed = self.u[0] - data
        fit = 0.5 * dot(removed, removed)
        self._feasible, variation = self.u[0], (energy - fit) / self.weight
        # Aim just inside: pulling an iterate back to the constraint brings noise back with it.
        aim = self._allowed - min(
            _SLACK_OF_TOL * self.problem.tol * (energy - fit), _MOST_SLACK * self._allowed
        )
        if fit > self._allowed:
            removed *= (self._allowed / fit) ** 0.5
            self._feasible = np.add(removed, data, out=removed)
            variation = float(magnitude(self._operator.apply(removed)).sum(dtype=np.float64))
        bound = (energy - gap - self._allowed) / self.weight
        if fit > 0 and gap < 2 * abs(fit - aim):
            self._retune(math.log(fit), math.log(aim))
        return variation, self.problem.relative(variation - bound, variation, 1.0, 0.0)

    def _retune(self, fit: float, aim: float) -> None:
        """In logarithms, the fit rises with the weight at a slope between 0 and 2."""
        weight = math.log(self.weight)
        if self._tried and weight != self._tried.log_weight:
            slope = (fit - self._tried.log_fit) / (weight - self._tried.log_weight)
            self._slope = min(max(slope, self._slope / _SLOPE_FALL), 2)
        self._tried = _Trial(weight, fit)
        change = (aim - fit) / self._slope
        self.weight *= math.exp(min(max(change, -_LONGEST_LOG_STEP), _LONGEST_LOG_STEP))
        # Late steps are too short to follow a new weight: go back half-way in their schedule.
        self._lead = (self.iterations + self._lead) // 2 - self.iterations

    def solution(self) -> Array:
        return self._feasible

    def release(self) -> Array:
        self.u[0] = self._feasible
        return super().release()
