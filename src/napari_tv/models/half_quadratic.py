"""Aubert and Vese's edge-preserving potentials."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.core.differences import gradient, with_constant
from napari_tv.core.haze import is_hazy
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import LEAST_REACH, refuse
from napari_tv.models.measurable import Measurable, NoiseField, debias_parameter, noise_parameter
from napari_tv.models.methods import smooth
from napari_tv.models.methods.gauss_seidel import GaussSeidel
from napari_tv.models.methods.primal_dual import Schedule
from napari_tv.models.methods.scaled_gradient import ScaledSmooth
from napari_tv.models.methods.terms import Gaussian, Penalty
from napari_tv.models.parameters import (
    Level,
    nonnegative_parameter,
    parameter,
    solver_parameter,
    weight_parameter,
)
from napari_tv.models.penalised import REACH_PER_WEIGHT, least_weight, minimise, trivial_solution
from napari_tv.models.statistics import ImageStatistics

# Fitted for the best PSNR on noisy photographs. Weights are shares of ROF's, and edges multiples
# of the noise level and of the mean gradient.
_CONVEX_WEIGHT = 1.1
_CONVEX_EDGE = 0.15
_NONCONVEX_WEIGHT = 3
_NONCONVEX_EDGE = 3
_NONCONVEX_EDGE_PER_DETAIL = 4
# Factors on those two for a blurred volume, fitted on simulated confocal and widefield stacks. The
# scene's gradients are far larger than the image's, and noise that passes ``edge`` stays as spikes.
_VOLUME_WEIGHT, _VOLUME_EDGE, _HAZY_EDGE = 2, 10, 40

_NOISELESS_LEVEL = 1e-3
"""Chosen: the share of the peak that stands in for no noise, since ``edge`` must be above 0."""
_SCHEDULE = Schedule(start=1.7, slope=0.33, power=1.0)

_NAMED = {
    "additive": smooth.Additive,
    "multiplicative": smooth.Multiplicative,
    "gauss-seidel": GaussSeidel,
    "gradient": smooth.Descent,
    "nesterov": smooth.Nesterov,
}


@dataclass(frozen=True)
class HalfQuadratic(Measurable):
    """Potentials that smooth small steps quadratically and keep large ones.

    The result u minimises ``½‖Ku − f‖² + weight · Σ edge · φ(|∇u| / edge)``, for the image f, the
    blur K and the potential φ.

    Parameters
    ----------
    weight : float or tuple of float, optional
        How much to smooth, in the image's intensity units. Larger smooths more. A tuple holds a
        value for each channel. By default it is chosen from the image.
    edge : float or tuple of float, optional
        Steps above this height, in intensity units, count as edges and are kept. By default it is
        chosen from the image.
    potential : {"hypersurface", "huber", "geman-mcclure"}, default "hypersurface"
        The cost of a step. φ(t) is √(1 + t²) for "hypersurface", and for "huber" t²/2 up to 1 and
        t − ½ beyond. "geman-mcclure" is t²/(1 + t²), and keeps the sharpest edges. It is not
        convex, so its solvers find a local minimum.
    solver : str, default "auto"
        "auto" is the fastest. The others are the papers' own, there to be compared: "additive",
        "multiplicative" and "gauss-seidel" of Aubert and Vese, and "gradient" and "nesterov" of
        Jalalzai and Chambolle. "gauss-seidel" takes only planes with an open boundary.
    nonnegative : bool, default False
        Allow no negative values in the result, as suits fluorescence. It needs a convex potential
        and the solver "auto".
    noise : Noise or tuple of Noise, optional
        The noise model. It is estimated from the image unless you set it.
    debias : bool, default False
        Keep intensities for measuring: restore the full height of the spots, filaments and regions
        that the result holds. It leaves a little more noise on them.

    References
    ----------
    * G. Aubert and L. Vese (1997). A variational method in image recovery.
    * K. Jalalzai and A. Chambolle (2009). Restauration d'images floutées & bruitées par une
      variante originale de la variation totale. ORASIS'09.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.pad(np.full((16, 16), 100.0), 8)
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.HalfQuadratic(weight=15, edge=2, potential="huber"))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 6
    True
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
    noise: NoiseField = noise_parameter()
    debias: bool = debias_parameter()

    title = "Half-quadratic (Aubert–Vese)"

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(self.solver, nonnegative=self.nonnegative)
        if self.nonnegative and not self._potential.convex:
            raise ValueError(f"nonnegative=True needs a convex potential, not {self.potential!r}.")

    @property
    def _potential(self) -> smooth.Potential:
        return smooth.POTENTIALS[self.potential]

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        level = statistics.level * statistics.samples**0.5
        if level == 0:
            level = _NOISELESS_LEVEL * statistics.peak or 1.0
        if self._potential.convex:
            return {"weight": _CONVEX_WEIGHT * statistics.weight(), "edge": _CONVEX_EDGE * level}
        edge = _NONCONVEX_EDGE * level + _NONCONVEX_EDGE_PER_DETAIL * statistics.detail
        weight = _NONCONVEX_WEIGHT * statistics.weight()
        if statistics.psf_norm and len(statistics.scales) == 3:
            weight *= _VOLUME_WEIGHT
            edge *= _HAZY_EDGE if statistics.is_hazy else _VOLUME_EDGE
        return {"weight": weight, "edge": edge}

    def coarsened(self, factor: float) -> "HalfQuadratic":
        return self.rescaled({"weight": 1 / factor, "edge": factor})

    def why_not_local(self) -> str | None:
        if self._potential.convex:
            return None
        return "with 'geman-mcclure' each tile could settle in another local minimum"

    def reach(self, contrast: float) -> float:
        return LEAST_REACH + REACH_PER_WEIGHT * float(np.max(self.weight or 0)) / contrast

    def copies(self, axes: int, blurred: bool) -> float:
        return (21 if blurred else 11) + 3 * axes

    def splits_haze(self) -> bool:
        return self.solver == "auto"

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.weight, float) and isinstance(self.edge, float)
        if self.solver == "gauss-seidel":
            deep = problem.image.shape[1] > 1 or (problem.psf is not None and len(problem.psf) > 1)
            refuse(self.solver, three_dimensions=deep, a_periodic_boundary=problem.periodic)
        fit, potential = Gaussian(problem), self._potential
        if answer := trivial_solution(problem, fit, self.weight, self.nonnegative):
            energy, _ = answer.measure()
            if self.potential == "hypersurface":  # φ(0) is 1.
                energy += self.weight * self.edge * problem.image[0].size
            return Finished(answer.solution(), energy)
        if self.solver == "auto" and potential.convex:
            penalty = self._convex_penalty(self.weight, self.edge)
            return minimise(problem, penalty, fit, self.nonnegative, _SCHEDULE)
        weight = max(self.weight, least_weight(problem, fit))
        if self.solver == "auto" and is_hazy(problem.psf, problem.periodic):
            return ScaledSmooth(problem, fit, weight, self.edge, potential)
        fastest = smooth.Momentum if problem.psf is None else smooth.AdditiveMomentum
        return _NAMED.get(self.solver, fastest)(problem, weight, self.edge, potential)

    def _convex_penalty(self, weight: float, edge: float) -> Penalty:
        if self.potential == "huber":
            return Penalty(gradient, weight, huber=edge)
        return Penalty(lambda scales: with_constant(gradient(scales)), weight, constant=edge)

    def edges(self, result: Problem) -> Array:
        """The edge indicator 1 − ψ/ψ(0) of a result, ``(1, Z, Y, X)``."""
        assert isinstance(self.edge, float)
        if not result.axes():
            return np.zeros_like(result.image[:1])
        operator = result.operator(gradient(result.axes()))
        return (
            1
            - self._potential.flux(operator, result.image, self.edge).psi
            / self._potential.max_curvature
        )
