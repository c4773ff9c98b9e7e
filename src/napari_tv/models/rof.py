"""Total variation, after Rudin, Osher and Fatemi."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from napari_tv.core.arrays import SPACE, Array
from napari_tv.core.differences import gradient
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import is_flat, refuse
from napari_tv.models.measurable import Measurable, NoiseField, debias_parameter, noise_parameter
from napari_tv.models.methods import dual
from napari_tv.models.methods.constrained import ConstrainedRof, WeightSearch
from napari_tv.models.methods.fused_rof import FusedRof
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.parameters import Level, parameter, solver_parameter
from napari_tv.models.penalised import Penalised


@dataclass(frozen=True)
class ROF(Measurable, Penalised):
    """Minimise ½‖Ku − f‖² + weight · Σ|∇u|: sharp edges between flat regions.

    With ``sigma`` in place of ``weight``: the least Σ|∇u| with mean((Ku − f)²) ≤ sigma².
    The solvers ``"projection"`` (El Mourabit et al. 2015) and ``"chambolle"`` (Chambolle 2004)
    take no PSF. Denoising stops on the relative duality gap.

    >>> restore(image, ROF(weight=20)).image
    """

    solver: str = solver_parameter(*dual.NAMES)
    sigma: Level = parameter(
        None,
        "Instead of a weight: smooth until what is removed has this standard deviation.",
        intensity=True,
        kw_only=True,
        rare=True,
    )
    noise: NoiseField = noise_parameter()
    debias: bool = debias_parameter()

    title = "ROF: total variation"
    near = 6
    schedules: ClassVar = {
        "gaussian": Schedule(start=1.7, slope=0.33, power=1.1),
        "poisson": Schedule(start=1.5, slope=0.1, power=1.3),
        "l1": Schedule(start=0.6, slope=0.02, power=1.3),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma is not None and self.weight is not None:
            raise ValueError(f"Give weight or sigma, not both: {self.weight!r} and {self.sigma!r}.")
        if self.sigma is not None and self.data_term != "gaussian":
            raise ValueError(f"sigma needs data_term='gaussian', not {self.data_term!r}.")
        refuse(
            self.solver, nonnegative=self.nonnegative, this_data_term=self.data_term != "gaussian"
        )

    def unset(self) -> list[str]:
        replaced = "sigma" if self.sigma is None else "weight"
        return [name for name in super().unset() if name != replaced]

    def coarsened(self, factor: float) -> "ROF":
        return self.rescaled({"weight": 1 / factor, "sigma": 1 / factor})

    def why_not_local(self) -> str | None:
        if self.sigma is None:
            return None
        return "ROF's sigma constrains the whole image at once; give a weight instead"

    def penalty(self, weight: float) -> Penalty:
        return Penalty(gradient, weight)

    def copies(self, axes: int, blurred: bool) -> float:
        if blurred or self.sigma:
            return 18 + 2 * axes
        return (2 if self._is_plain else 10) + max(axes, 2)

    def splits_haze(self) -> bool:
        return self.sigma is None

    @property
    def _is_plain(self) -> bool:
        return self.solver == "auto" and self.data_term == "gaussian" and not self.nonnegative

    def _is_fused(self, problem: Problem) -> bool:
        special = problem.periodic or problem.psf is not None or problem.valid is not None
        return self._is_plain and not special and bool(problem.axes())

    def solve_stack(self, problem: Problem, images: Array) -> Solver | None:
        if not (self.weight and self._is_fused(problem)):
            return None
        assert isinstance(self.weight, float)
        return FusedRof(problem, images, self.weight, single=False)

    def solve(self, problem: Problem) -> Solver:
        refuse(self.solver, a_PSF=problem.psf is not None)
        if isinstance(self.sigma, float):
            return self._constrained(problem, self.sigma)
        assert isinstance(self.weight, float)
        if self.weight and not is_flat(problem):
            if self._is_fused(problem):
                return FusedRof(problem, problem.image[None], self.weight, single=True)
            if self.solver != "auto":
                return dual.DualDescent(problem, self.penalty(self.weight), self.solver)
        return super().solve(problem)

    def _constrained(self, problem: Problem, sigma: float) -> Solver:
        if sigma == 0:
            return replace(self, sigma=None, weight=0.0).solve(problem)
        image, valid = problem.image, True if problem.valid is None else problem.valid
        flat = np.zeros_like(image) + image.mean(SPACE, np.float64, keepdims=True, where=valid)
        if self.nonnegative:
            flat = np.maximum(flat, 0)
        if np.mean(np.square(flat - image), where=valid) <= sigma**2 or is_flat(problem):
            return Finished(flat)
        if self.solver != "auto":
            return dual.DualDescent(problem, self.penalty(sigma), self.solver, sigma)
        if self._is_fused(problem):
            return WeightSearch(problem, sigma)
        return ConstrainedRof(problem, sigma, self.nonnegative)
