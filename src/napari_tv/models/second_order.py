"""Second-order total variation."""

from dataclasses import dataclass
from typing import ClassVar

from napari_tv.core.differences import hessian
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.base import is_flat, refuse
from napari_tv.models.measurable import Measurable, NoiseField, debias_parameter, noise_parameter
from napari_tv.models.methods import dual
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.parameters import solver_parameter
from napari_tv.models.penalised import Penalised


@dataclass(frozen=True)
class SecondOrderTV(Measurable, Penalised):
    """Minimise ½‖Ku − f‖² + weight · Σ|Hu|, with H the Hessian: ramps cost nothing.

    The solvers ``"projection"`` (El Mourabit et al. 2015, eq. 17) and ``"chambolle"`` take no PSF.
    Denoising stops on the relative duality gap.
    """

    solver: str = solver_parameter(*dual.NAMES)
    noise: NoiseField = noise_parameter()
    debias: bool = debias_parameter()

    title = "Second-order TV"
    share = 0.5
    schedules: ClassVar = {
        "gaussian": Schedule(start=2.6, slope=0.25, power=1.2),
        "poisson": Schedule(start=2.5, slope=0.12, power=1.3),
        "l1": Schedule(start=0.9, slope=0.03, power=1.3),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(
            self.solver, nonnegative=self.nonnegative, this_data_term=self.data_term != "gaussian"
        )

    def penalty(self, weight: float) -> Penalty:
        return Penalty(hessian, weight)

    def coarsened(self, factor: float) -> "SecondOrderTV":
        return self.rescaled({"weight": factor**-2})

    def copies(self, axes: int, blurred: bool) -> float:
        return (18 if blurred else 8) + axes * (axes + 1)

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.weight, float)
        refuse(self.solver, a_PSF=problem.psf is not None)
        if self.solver != "auto" and self.weight and not is_flat(problem):
            return dual.DualDescent(problem, self.penalty(self.weight), self.solver)
        return super().solve(problem)
