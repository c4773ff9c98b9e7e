"""Denoising under any stencil and data term, by a fused primal-dual iteration."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_tv.core.arrays import Array, aligned_copy, read_only
from napari_tv.core.kernels import stencils
from napari_tv.core.problem import DRIFT_WINDOW, LONGEST_STRIDE, Drift, Problem, Solver
from napari_tv.models.methods.terms import Fit, Gaussian, Penalty, gaussian_gap

# Tuned for the least time to the tolerance, on the cases of benchmarks/speed.py.
_SLOWDOWN_FROM = 50  # Without strong convexity, the steps fall more slowly from this iteration on.
_SLOWDOWN_POWER = 0.4
_STEEPEST_GROWTH = 0.7


@dataclass(frozen=True)
class Schedule:
    """The primal step at iteration k is 1 / (start + slope · k ** power), over the curvature.

    Each model's are tuned for the fewest iterations on noisy photographs.
    """

    start: float
    slope: float
    power: float = 1.0


class PrimalDual(Solver):
    """Chambolle and Pock's iteration, with steps that shift from the primal to the dual.

    The error is the relative duality gap for a Gaussian fit and a single field. Otherwise the dual
    iterate is not feasible, and it is the larger of the penalty's part of the gap and the drift.
    """

    state = ("fields", "ahead", "dual")

    stride_unit = 8  # One pass over memory.

    def __init__(
        self, problem: Problem, penalty: Penalty, fit: Fit, nonnegative: bool, schedule: Schedule
    ) -> None:
        self.problem, self.penalty, self.fit = problem, penalty, fit
        self.nonnegative, self.schedule = nonnegative, schedule
        self.operator = problem.operator(penalty.stencil(problem.axes()))
        self.fields = self.operator.new_fields()
        self.fields[0] = problem.image - fit.background
        self.ahead = aligned_copy(self.fields)
        self.dual = self.operator.new_components()
        self._offset = penalty.offset(self.operator)
        self._norm = self.operator.norm_squared()
        self._certified = isinstance(fit, Gaussian) and len(self.fields) == 1
        self._drift, self._error = Drift(DRIFT_WINDOW), 0.0

    def stride(self) -> int:
        k, unit, stride = self.iterations, self.stride_unit, super().stride()
        if self._certified and k:
            needed = max(self.problem.remaining(k, self._error), unit, k / unit)
            stride = min(unit * math.ceil(min(needed, k) / unit), LONGEST_STRIDE)
        return min(stride, self.operator.longest_stride())

    def _steps(self, count: int) -> Array:
        """For each half-step its size, and the dual's damping or the primal's extrapolation."""
        k, schedule = self.iterations + np.arange(count + 1.0), self.schedule
        if not self._certified:
            # Only strong convexity allows steps that fall as fast as 1/k for ever.
            k /= (1 + (k / _SLOWDOWN_FROM) ** 2) ** _SLOWDOWN_POWER
        growth = np.minimum(schedule.slope * k**schedule.power, _STEEPEST_GROWTH * k)
        primal = 1 / (self.fit.curvature * (schedule.start + growth))
        dual = 1 / (self._norm * primal[:-1])
        damping = 1 / (1 + dual * self.penalty.huber / self.penalty.weight)
        steps = np.stack([dual, damping, primal[:-1], primal[1:] / primal[:-1]], axis=1)
        return steps.reshape(-1, 2).astype(self.operator.dtype)

    def advance(self, count: int) -> None:
        operator, real = self.operator, self.operator.dtype.type
        lowest = 0 if self.nonnegative else np.finfo(real).min
        kernel = partial(
            stencils.primal_dual,
            self.fields.reshape(-1),
            self.ahead.reshape(-1),
            self.dual.reshape(-1),
            operator.forward_table,
            operator.adjoint_table,
            self.penalty.arguments(operator, self._offset, self.penalty.weight),
            stencils.DataTerm(
                read_only(self.fit.data), self.fit.kind, real(self.fit.background), real(lowest)
            ),
            operator.shape,
        )
        operator.sweep(kernel, self._steps(count))
        self.iterations += count

    def measure(self) -> tuple[float, float]:
        image = self.fields[0]
        energy, gap = self.penalty.measure(self.operator, self._offset, self.fields, self.dual)
        energy += self.fit.energy(image)
        if self._certified:
            adjoint_dual = self.operator.adjoint(self.dual)[0]
            gap += gaussian_gap(image, self.fit.data, adjoint_dual, self.nonnegative)
        else:
            gap = max(gap, self._drift(self.iterations, energy))
        self._error = self.problem.relative(gap, energy, self.penalty.weight, self.fit.curvature)
        return energy, self._error

    def solution(self) -> Array:
        return self.fields[0]
