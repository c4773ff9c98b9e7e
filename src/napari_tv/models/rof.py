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
    """Total variation: sharp edges between flat regions.

    The result u minimises ``½‖Ku − f‖² + weight · Σ|∇u|``, for the image f and the blur K. With
    ``sigma`` in place of ``weight``, it has the least ``Σ|∇u|`` with ``mean((Ku − f)²) ≤ sigma²``.
    Denoising stops on the relative duality gap.

    Parameters
    ----------
    weight : float or tuple of float, optional
        How much to smooth, in the image's intensity units. Larger smooths more. A tuple holds a
        value for each channel. By default it is chosen from the image.
    solver : {"auto", "projection", "chambolle"}, default "auto"
        "auto" is the fastest. The others are the papers' own, there to be compared.
        They take no PSF and no other data term, and cannot be ``nonnegative``.
    nonnegative : bool, default False
        Allow no negative values in the result, as suits fluorescence.
    data_term : {"gaussian", "poisson", "l1"}, default "gaussian"
        The kind of noise: "poisson" for photon counts, "l1" for hot pixels and impulses. With
        either, the weight is a pure number.
    background : float, default 0
        With the "poisson" data term: counts that every pixel gets besides the scene's.
    sigma : float or tuple of float, optional
        Instead of a weight: smooth until what is removed has this standard deviation.
    noise : Noise or tuple of Noise, optional
        The noise model. It is estimated from the image unless you set it.
    debias : bool, default False
        Keep intensities for measuring: restore the full height of the spots, filaments and regions
        that the result holds. It leaves a little more noise on them.

    References
    ----------
    * L. I. Rudin, S. Osher and E. Fatemi (1992). Nonlinear total variation based noise removal
      algorithms. Physica D 60, 259–268.
    * A. Chambolle (2004). An algorithm for total variation minimization and applications. Journal
      of Mathematical Imaging and Vision 20, 89–97.
    * I. El Mourabit, M. El Rhabi and A. Hakim (2015). Orthogonal projection algorithm for first
      and second order total variation denoising.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.pad(np.full((16, 16), 100.0), 8)
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.ROF(weight=15))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 6
    True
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
