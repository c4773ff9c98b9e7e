"""El Mourabit's projected gradient and Chambolle's fixed point, for any order of differences."""

import numpy as np

from napari_tv.core.arrays import Array, dot
from napari_tv.core.differences import magnitude
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.methods.terms import Penalty

_STEP_BOUNDS = {"projection": 1.98, "chambolle": 1.0}
"""Derived, in units of 1/‖A‖²: the projection converges below 2, and Chambolle's proof covers 1."""
NAMES = tuple(_STEP_BOUNDS)


class DualDescent(Solver):
    """Iterates on p in the unit ball, with u = f − λAᵀp. The error is the relative duality gap.

    With ``sigma``, λ is rescaled at each step so that the residual's level tends to it, as in
    Chambolle's paper, and the energy is Σ|Au| alone.
    """

    state = ("p",)

    def __init__(
        self, problem: Problem, penalty: Penalty, name: str, sigma: float | None = None
    ) -> None:
        self.problem, self.weight, self.name = problem, penalty.weight, name
        self.operator = problem.operator(penalty.stencil(problem.axes()))
        self.p = self.operator.new_components()
        valid = 1.0 if problem.valid is None else float(problem.valid.mean())
        self._radius = None if sigma is None else sigma * float(np.sqrt(valid * problem.image.size))
        self._step = _STEP_BOUNDS[name] / self.operator.norm_squared()

    def solution(self) -> Array:
        adjoint_dual = self.operator.adjoint(self.p)[0]
        if self._radius is not None and adjoint_dual.any():
            self.weight = self._radius / dot(adjoint_dual, adjoint_dual) ** 0.5
        return self.problem.image - self.weight * adjoint_dual

    def step(self) -> None:
        ascent = self.operator.apply(self.solution())
        ascent *= self._step / self.weight
        self.p += ascent
        if self.name == "projection":
            self.p /= np.maximum(magnitude(self.p), 1)
        else:
            self.p /= 1 + magnitude(ascent)

    def measure(self) -> tuple[float, float]:
        image = self.solution()
        differences = self.operator.apply(image)
        variation = float(magnitude(differences).sum(dtype=np.float64))
        gap = variation - dot(differences, self.p)
        if self._radius is not None:
            return variation, self.problem.relative(gap, variation, 1.0, 0.0)
        residual = image - self.problem.image
        energy = 0.5 * dot(residual, residual) + self.weight * variation
        return energy, self.problem.relative(self.weight * gap, energy, self.weight)
