"""Richardson–Lucy deconvolution with a TV term, after Dey et al. (2006)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import kl_div

from napari_tv.core import blas
from napari_tv.core.arrays import Array
from napari_tv.core.differences import gradient, with_constant
from napari_tv.core.problem import Finished, Problem, Solver, unfinished
from napari_tv.models.base import LEAST_REACH, Model, is_flat
from napari_tv.models.methods.lucy import EDGE, Counts, Lucy, check_not_negative
from napari_tv.models.methods.scaled_gradient import ScaledProximal
from napari_tv.models.methods.terms import Penalty, Poisson
from napari_tv.models.parameters import Level, parameter
from napari_tv.models.penalised import REACH_PER_WEIGHT, least_weight
from napari_tv.models.statistics import ImageStatistics

_MOST_ITERATIONS = 1_000_000


@dataclass(frozen=True)
class RichardsonLucy(Model):
    """Richardson–Lucy deconvolution with a total-variation term.

    It takes a set number of steps toward the least ``KL(f, Ku + background) + weight · Σ|∇u|``, for
    the image f, the blur K and the Kullback–Leibler divergence KL. With ``weight=0`` and
    ``accelerated=False`` it is the classical method, from a flat start and with Bertero and
    Boccacci's weights at an open boundary. With acceleration the gradient is scaled in the same
    way, and momentum is added.

    The result is not negative, unless the image is. Such an image is raised to 0 for the run, and
    the result is lowered again.

    Parameters
    ----------
    weight : float or tuple of float, optional
        How much to smooth, as a pure number. 0 is plain Richardson–Lucy. A tuple holds a value for
        each channel. By default it is chosen from the noise.
    iterations : int, default 80
        More are sharper, and at a small weight noisier.
    background : float, default 0
        Counts that every pixel gets besides the scene's, such as the camera's offset.
    accelerated : bool, default True
        Use momentum. N iterations then go about as far as N²/8 plain ones.

    References
    ----------
    * W. H. Richardson (1972). Bayesian-based iterative method of image restoration.
    * L. B. Lucy (1974). An iterative technique for the rectification of observed distributions.
    * N. Dey et al. (2006). Richardson–Lucy algorithm with total variation regularization for 3D
      confocal microscope deconvolution.
    * M. Bertero and P. Boccacci (2005). A simple method for the reduction of boundary effects in
      the Richardson–Lucy approach to image deconvolution.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean, psf = np.pad(np.full((16, 16), 100.0), 8) + 20, tv.psf.gaussian(1.5)
    >>> blurred = tv.degrade(clean, psf, sigma=1)
    >>> result = tv.restore(blurred, tv.RichardsonLucy(weight=0.005, iterations=40), psf)
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, blurred) + 3
    True
    """

    weight: Level = parameter(
        None, "How much to smooth, as a pure number. 0 is plain Richardson–Lucy."
    )
    iterations: int = parameter(
        80, "More are sharper, and at a small weight noisier.", positive=True, most=_MOST_ITERATIONS
    )
    background: float = parameter(
        0.0,
        "Counts that every pixel gets besides the scene's, such as the camera's offset.",
        kw_only=True,
        rare=True,
    )
    accelerated: bool = parameter(
        True,
        "Use momentum. N iterations then go about as far as N²/8 plain ones.",
        kw_only=True,
        rare=True,
    )

    title = "Richardson–Lucy with TV"

    def solve(self, problem: Problem) -> Solver:
        if is_flat(problem) and not self.background:
            return Finished(problem.image)
        check_not_negative(problem.psf)
        return _Iterations(problem, self)

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        return {"weight": statistics.poisson_weight()}

    def refined(self) -> str | None:
        return None

    def coarsened(self, factor: float) -> Self:
        return self.rescaled({"weight": 1 / factor})

    def relative_weight(self, contrast: float) -> float:
        return float(np.min(self.weight or 0))

    def reach(self, contrast: float) -> float:
        return LEAST_REACH + REACH_PER_WEIGHT * float(np.max(self.weight or 0))

    def copies(self, axes: int, blurred: bool) -> float:
        return 26

    def splits_haze(self) -> bool:
        return True


class _Classical(Solver):
    """Multiplicative steps, on an image in units of its mean."""

    def __init__(self, problem: Problem, weight: float, background: float) -> None:
        self._valid = True if problem.valid is None else problem.valid
        self._lucy = Lucy(problem, Counts(problem.image, background), weight, accelerated=False)

    @blas.serial()
    def step(self) -> None:
        self._lucy.step()

    @blas.serial()
    def measure(self) -> tuple[float, float]:
        lucy = self._lucy
        terms = kl_div(lucy.counts.image, lucy.predict(lucy.scene))
        fit = np.sum(terms, dtype=np.float64, where=self._valid)
        return float(fit + lucy.weight * lucy.gradient_norms().sum(dtype=np.float64)), 1.0

    def solution(self) -> Array:
        return self._lucy.scene[self._lucy.blur.frame]


def _accelerated(problem: Problem, weight: float, background: float) -> Solver:
    """The same energy and the same scaling of the gradient. Momentum on the multiplicative steps
    would overshoot at each spot in turn, whereas this method's mean of iterates does not."""
    fit = Poisson(problem, background)
    penalty = Penalty(
        lambda scales: with_constant(gradient(scales)),
        max(weight, least_weight(problem, fit)),
        constant=EDGE,
    )
    return ScaledProximal(problem, fit, True, penalty)


class _Iterations(Solver):
    """The error is the energy's relative change, and 0 after the last iteration."""

    def __init__(self, problem: Problem, model: RichardsonLucy) -> None:
        assert isinstance(model.weight, float)
        self._tol, self.budget, log = problem.tol, model.iterations, problem.step_log
        lowest = min(float(problem.image.min()), 0.0)
        self._floor = min(log.shared("floor", lowest), lowest)
        image = problem.image - self._floor
        self._unit = log.shared("unit", float(image.mean(dtype=np.float64)) or 1.0)
        image /= self._unit
        method = _accelerated if model.accelerated and problem.axes() else _Classical
        scaled = replace(problem, image=image, peak=float(image.max()))
        self._method = method(scaled, model.weight, model.background / self._unit)
        self._energy = np.inf

    def stride(self) -> int:
        return min(4 * super().stride(), self.budget - self.iterations)

    def step(self) -> None:
        self._method.advance(1)

    def measure(self) -> tuple[float, float]:
        before, self._energy = self._energy, self._unit * self._method.measure()[0]
        self.share_done = self.iterations / self.budget
        if self.iterations >= self.budget:
            return self._energy, 0.0
        change = min(abs(before - self._energy) / (abs(self._energy) or 1), 1)
        return self._energy, unfinished(change, self._tol)

    def solution(self) -> Array:
        return self._method.solution() * self._unit + self._floor
