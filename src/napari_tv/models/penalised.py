"""The models that add a weighted norm of differences to a choice of data terms."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_tv.core.haze import is_hazy
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import Model, is_flat
from napari_tv.models.methods.admm import Admm, FitSplit
from napari_tv.models.methods.primal_dual import PrimalDual, Schedule
from napari_tv.models.methods.scaled_gradient import ScaledProximal
from napari_tv.models.methods.terms import Absolute, Fit, Gaussian, Penalty, Poisson, mean_step
from napari_tv.models.parameters import Level, nonnegative_parameter, parameter, weight_parameter
from napari_tv.models.statistics import ImageStatistics

# Fitted: an L1 weight that removes clusters of two or three pixels. Blur has weakened real detail,
# so the weight falls with the PSF's norm.
_L1_WEIGHT = 1.3
_L1_PSF_NORM_POWER = 0.8
_L1_REACH = 0.2

REACH_PER_WEIGHT = 200
"""Derived: a seam shifts a flat region of width d by about weight / d, and may by 0.5% of the
range."""


def trivial_solution(problem: Problem, fit: Fit, weight: float, nonnegative: bool) -> Solver | None:
    """The answer where the penalty has nothing to do."""
    if not (is_flat(problem) or (weight == 0 and problem.psf is None)):
        return None
    image = problem.image - fit.background
    if nonnegative:
        np.maximum(image, 0, out=image)
    return Finished(image, fit.energy(image))


def least_weight(problem: Problem, fit: Fit) -> float:
    """A weight too small to matter, which stands in for 0 so that deblurring stays solvable."""
    return float(np.finfo(problem.image.dtype).eps) * mean_step(problem.image) * fit.curvature


def _is_too_large_for_admm(problem: Problem, penalty: Penalty) -> bool:
    """For TGV in a volume, ADMM solves for four fields at each frequency, and needs five times the
    memory of the scaled gradient method. That method takes no PSF with negative values."""
    assert problem.psf is not None
    has_fields = len(problem.axes()) == 3 and len(penalty.stencil(problem.axes())) > 1
    return has_fields and len(problem.psf) > 1 and bool(problem.psf.min() >= 0)


def minimise(
    problem: Problem, penalty: Penalty, fit: Fit, nonnegative: bool, schedule: Schedule
) -> Solver:
    """The fastest solver for fit + penalty."""
    if problem.psf is None:
        return PrimalDual(problem, penalty, fit, nonnegative, schedule)
    penalty = replace(penalty, weight=max(penalty.weight, least_weight(problem, fit)))
    # The scaled gradient method keeps the scene of a Poisson term from being negative.
    is_same_model = nonnegative or not isinstance(fit, Poisson)
    spares_memory = is_same_model and _is_too_large_for_admm(problem, penalty)
    if spares_memory or is_hazy(problem.psf, problem.periodic):
        return ScaledProximal(problem, fit, nonnegative, penalty)
    return deblurring(problem, penalty, fit, nonnegative)


def deblurring(problem: Problem, penalty: Penalty, fit: Fit, nonnegative: bool) -> Admm:
    blur = problem.blur()
    penalty = replace(penalty, weight=max(penalty.weight, least_weight(problem, fit)))
    start = problem.image - fit.background
    return Admm(problem, blur, penalty, FitSplit(fit, blur), nonnegative, start)


@dataclass(frozen=True)
class Penalised(Model):
    weight: Level = weight_parameter()
    nonnegative: bool = nonnegative_parameter()
    data_term: str = parameter(
        "gaussian",
        "The kind of noise: 'poisson' for photon counts, 'l1' for hot pixels and impulses. "
        "With either, the weight is a pure number.",
        choices=("gaussian", "poisson", "l1"),
        kw_only=True,
    )
    background: float = parameter(
        0.0,
        "With the 'poisson' data term: counts that every pixel gets besides the scene's.",
        kw_only=True,
        rare=True,
    )

    share: ClassVar[float] = 1.0
    """This model's usual weight, as a share of ROF's. Fitted for the best PSNR."""
    near: ClassVar[int] = 12
    """How many pixels away the image matters even under a small weight. Fitted to tiles' seams."""
    schedules: ClassVar[dict[str, Schedule]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.background and self.data_term != "poisson":
            raise ValueError(
                f"background={self.background!r} needs data_term='poisson', not {self.data_term!r}."
            )

    @abstractmethod
    def penalty(self, weight: float) -> Penalty: ...

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        weight = statistics.weight()
        if self.data_term == "poisson":
            weight = statistics.poisson_weight()
        elif self.data_term == "l1" and statistics.is_hazy and statistics.psf_norm:
            weight = statistics.volume_share(statistics.psf_norm)  # This term's slope is ±1.
        elif self.data_term == "l1":
            weight = _L1_WEIGHT * statistics.samples**0.5 / statistics.directions
            weight *= (statistics.psf_norm or 1) ** _L1_PSF_NORM_POWER
        return {"weight": self.share * weight}

    def refined(self) -> str | None:
        return None if self.data_term == "l1" else "weight"

    def coarsened(self, factor: float) -> Self:
        return self.rescaled({"weight": 1 / factor})

    def relative_weight(self, contrast: float) -> float:
        return super().relative_weight(contrast if self.data_term == "gaussian" else 1.0)

    def reach(self, contrast: float) -> float:
        units = {"gaussian": 1 / contrast, "poisson": 1.0, "l1": _L1_REACH}[self.data_term]
        return self.near + REACH_PER_WEIGHT * float(np.max(self.weight or 0)) * units

    def splits_haze(self) -> bool:
        return True

    def fit(self, problem: Problem) -> Fit:
        if self.data_term == "gaussian":
            return Gaussian(problem)
        if self.data_term == "l1":
            return Absolute(problem)
        if (lowest := float(problem.image.min())) < 0:
            raise ValueError(
                f"data_term='poisson' needs photon counts, but the image has negative values, down "
                f"to {lowest:g}. Give the counts before any offset is subtracted, and the offset "
                "as background, or use data_term='gaussian'."
            )
        return Poisson(problem, self.background)

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.weight, float)
        fit = self.fit(problem)
        if answer := trivial_solution(problem, fit, self.weight, self.nonnegative):
            return answer
        schedule = self.schedules[self.data_term]
        return minimise(problem, self.penalty(self.weight), fit, self.nonnegative, schedule)
