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
    """Second-order total variation: smooth shading, in which a ramp costs nothing.

    The result u minimises ``½‖Ku − f‖² + weight · Σ|Hu|``, for the image f, the blur K and the
    Hessian H. Denoising stops on the relative duality gap.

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
    noise : Noise or tuple of Noise, optional
        The noise model. It is estimated from the image unless you set it.
    debias : bool, default False
        Keep intensities for measuring: restore the full height of the spots, filaments and regions
        that the result holds. It leaves a little more noise on them.

    References
    ----------
    * I. El Mourabit, M. El Rhabi and A. Hakim (2015). Orthogonal projection algorithm for first
      and second order total variation denoising. "projection" is its equation 17.
    * A. Chambolle (2004). An algorithm for total variation minimization and applications. Journal
      of Mathematical Imaging and Vision 20, 89–97.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.tile(np.linspace(0, 100, 32), (32, 1))
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.SecondOrderTV(weight=15))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 6
    True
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
