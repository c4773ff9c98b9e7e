"""Denoising under any stencil and data term, by a fused primal-dual iteration."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_tv.core import stencil_kernels
from napari_tv.core.arrays import Array, aligned_copy, read_only
from napari_tv.core.problem import Drift, Problem, Solver
from napari_tv.models.methods.terms import Fit, Gaussian, Penalty, gaussian_gap


@dataclass(frozen=True)
class Schedule:
    """The primal step at iteration k is 1 / (start + slope · k ** power), over the curvature."""

    start: float
    slope: float
    power: float = 1.0


class PrimalDual(Solver):
    """Chambolle and Pock's iteration, with steps that shift from the primal to the dual.

    The error is the relative duality gap for a Gaussian fit and a single field. Otherwise the dual
    iterate is not feasible, and it is the larger of the penalty's part of the gap and the drift.
    """

    state = ("fields", "ahead", "dual")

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
        self._drift, self._error = Drift(1 / 3), 0.0

    def stride(self) -> int:
        k = self.iterations
        wanted = 8 + k // 48 * 8
        if self._certified and k:
            wanted = 8 * math.ceil(
                min(max(self.problem.remaining(k, self._error), 8, k / 8), k) / 8
            )
        return min(wanted, 256, self.operator.longest_stride())

    def _steps(self, count: int) -> Array:
        """For each half-step its size, and the dual's damping or the primal's extrapolation."""
        k, schedule = self.iterations + np.arange(count + 1.0), self.schedule
        if not self._certified:
            # Only strong convexity allows steps that fall as fast as 1/k for ever.
            k /= (1 + (k / 50) ** 2) ** 0.4
        growth = np.minimum(schedule.slope * k**schedule.power, 0.7 * k)
        primal = 1 / (self.fit.curvature * (schedule.start + growth))
        dual = 1 / (self._norm * primal[:-1])
        damping = 1 / (1 + dual * self.penalty.huber / self.penalty.weight)
        steps = np.stack([dual, damping, primal[:-1], primal[1:] / primal[:-1]], axis=1)
        return steps.reshape(-1, 2).astype(self.operator.dtype)

    def advance(self, count: int) -> None:
        operator, real = self.operator, self.operator.dtype.type
        lowest = 0 if self.nonnegative else np.finfo(real).min
        kernel = partial(
            stencil_kernels.primal_dual,
            self.fields.reshape(-1),
            self.ahead.reshape(-1),
            self.dual.reshape(-1),
            operator.forward_table,
            operator.adjoint_table,
            self.penalty.arguments(operator, self._offset, self.penalty.weight),
            (read_only(self.fit.data), self.fit.kind, real(self.fit.background), real(lowest)),
            operator.shape,
        )
        operator.sweep(kernel, self._steps(count))
        self.iterations += count

    def measure(self) -> tuple[float, float]:
        image = self.fields[0]
        energy, gap = self.penalty.measure(self.operator, self._offset, self.fields, self.dual)
        energy += self.fit.energy(image)
        if self._certified:
            force = self.operator.adjoint(self.dual)[0]
            gap += gaussian_gap(image, self.fit.data, force, self.nonnegative)
        else:
            gap = max(gap, self._drift(self.iterations, energy))
        self._error = self.problem.relative(gap, energy, self.penalty.weight, self.fit.curvature)
        return energy, self._error

    def solution(self) -> Array:
        return self.fields[0]
