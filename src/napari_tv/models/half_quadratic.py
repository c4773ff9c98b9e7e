"""Aubert and Vese's edge-preserving potentials."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.differences import gradient, with_constant
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import (
    Level,
    Model,
    nonnegative_parameter,
    parameter,
    refuse,
    solver_parameter,
    weight_parameter,
)
from napari_tv.models.evidence import Evidence
from napari_tv.models.methods import smooth
from napari_tv.models.methods.gauss_seidel import GaussSeidel
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.terms import Gaussian, Penalty
from napari_tv.models.penalised import least_weight, minimise, shortcut

_NAMED = {
    "additive": smooth.Additive,
    "multiplicative": smooth.Multiplicative,
    "gauss-seidel": GaussSeidel,
    "gradient": smooth.Descent,
    "nesterov": smooth.Nesterov,
}


@dataclass(frozen=True)
class HalfQuadratic(Model):
    """Minimise ½‖Ku − f‖² + weight · Σ edge · φ(|∇u| / edge) (Aubert and Vese 1997).

    φ is √(1 + t²) for ``"hypersurface"``, t²/2 up to 1 and t − ½ beyond for ``"huber"``, and
    t²/(1 + t²) for ``"geman-mcclure"``, which is not convex: its solvers find a local minimum.
    """

    weight: Level = weight_parameter()
    edge: Level = parameter(
        None,
        "Steps above this height, in intensity units, count as edges and are kept.",
        intensity=True,
        positive=True,
    )
    potential: str = parameter(
        "hypersurface",
        "The cost of a step. 'geman-mcclure' keeps the sharpest edges.",
        choices=tuple(smooth.POTENTIALS),
    )
    solver: str = solver_parameter(*_NAMED)
    nonnegative: bool = nonnegative_parameter()

    title = "Half-quadratic (Aubert–Vese)"

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(self.solver, nonnegative=self.nonnegative)
        if self.nonnegative and not self._potential.convex:
            raise ValueError(f"nonnegative=True needs a convex potential, not {self.potential!r}.")

    @property
    def _potential(self) -> smooth.Potential:
        return smooth.POTENTIALS[self.potential]

    def guess(self, evidence: Evidence) -> dict[str, Any]:
        level = evidence.level * evidence.samples**0.5 or 1e-3 * evidence.peak or 1.0
        if self._potential.convex:
            return {"weight": 1.1 * evidence.weight(), "edge": 0.15 * level}
        return {"weight": 3 * evidence.weight(), "edge": 3 * level + 4 * evidence.detail}

    def coarsened(self, factor: float) -> "HalfQuadratic":
        return self.rescaled({"weight": 1 / factor, "edge": factor})

    def why_not_local(self) -> str | None:
        if self._potential.convex:
            return None
        return "with 'geman-mcclure' each tile could settle in another local minimum"

    def reach(self, contrast: float) -> float:
        return 12 + 200 * float(np.max(self.weight or 0)) / contrast

    def copies(self, axes: int, blurred: bool) -> float:
        return (21 if blurred else 11) + 3 * axes

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.weight, float) and isinstance(self.edge, float)
        if self.solver == "gauss-seidel":
            deep = problem.image.shape[1] > 1 or (problem.psf is not None and len(problem.psf) > 1)
            refuse(self.solver, three_dimensions=deep, a_periodic_boundary=problem.periodic)
        fit, potential = Gaussian(problem), self._potential
        if answer := shortcut(problem, fit, self.weight, self.nonnegative):
            floor = (
                self.weight * self.edge * problem.image[0].size * (self.potential == "hypersurface")
            )
            return Finished(answer.solution(), answer.measure()[0] + floor)
        if self.solver == "auto" and potential.convex:
            if self.potential == "huber":
                penalty = Penalty(gradient, self.weight, huber=self.edge)
            else:
                penalty = Penalty(
                    lambda s: with_constant(gradient(s)), self.weight, constant=self.edge
                )
            return minimise(problem, penalty, fit, self.nonnegative, Schedule(1.7, 0.33, 1.0))
        fastest = smooth.Momentum if problem.psf is None else smooth.AdditiveMomentum
        weight = max(self.weight, least_weight(problem, fit))
        return _NAMED.get(self.solver, fastest)(problem, weight, self.edge, potential)

    def edges(self, result: Problem) -> Array:
        """The edge indicator 1 − ψ/ψ(0) of a result, ``(1, Z, Y, X)``."""
        assert isinstance(self.edge, float)
        if not result.axes():
            return np.zeros_like(result.image[:1])
        operator = result.operator(gradient(result.axes()))
        return 1 - self._potential.flux(operator, result.image, self.edge)[2] / self._potential.bend
