"""Jalalzai and Chambolle's relaxation of total variation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tv.core.arrays import SPACE, Array
from napari_tv.core.blur import Laplacian
from napari_tv.core.differences import gradient, magnitude
from napari_tv.core.haze import is_hazy
from napari_tv.core.problem import Drift, Problem, Solver
from napari_tv.models.base import Model, refuse
from napari_tv.models.methods.admm import Admm, FitSplit
from napari_tv.models.methods.scaled_gradient import ScaledProximal, approach
from napari_tv.models.methods.terms import Gaussian, Penalty
from napari_tv.models.parameters import (
    Level,
    nonnegative_parameter,
    solver_parameter,
    weight_parameter,
)
from napari_tv.models.penalised import least_weight, trivial_solution
from napari_tv.models.statistics import ImageStatistics

_WEIGHT = 1.3
"""As a share of ROF's. Fitted for the best PSNR on noisy photographs."""
_REACH = 48
"""Chosen: the model is not local, and wider margins hardly hide more of a seam."""
_FIELD_STEP = 60.0
"""Tuned for the fewest iterations on simulated widefield stacks."""
_LEAST_TRAVEL = 16
"""Tuned: until iterations² · step is this large, FISTA has barely moved a large image, and its
drift says nothing."""


@dataclass(frozen=True)
class RelaxedTV(Model):
    """A relaxation of total variation that leaves no staircases.

    The result u minimises ``½‖Ku − f‖² + weight · J(u)``, for the image f and the blur K. J(u) is
    the least ``Σ|p|`` of any vector field p with ``div p = Δu``, so it is at most the total
    variation. The model is not local, so tiles can show seams.

    Parameters
    ----------
    weight : float or tuple of float, optional
        How much to smooth, in the image's intensity units. Larger smooths more. A tuple holds a
        value for each channel. By default it is chosen from the image.
    solver : {"auto", "fista"}, default "auto"
        "auto" is the fastest. The others are the papers' own, there to be compared.
        "fista" cannot be ``nonnegative``.
    nonnegative : bool, default False
        Allow no negative values in the result, as suits fluorescence.

    References
    ----------
    * K. Jalalzai and A. Chambolle (2009). Restauration d'images floutées & bruitées par une
      variante originale de la variation totale. ORASIS'09.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.pad(np.full((16, 16), 100.0), 8)
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.RelaxedTV(weight=15))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 3
    True
    """

    weight: Level = weight_parameter()
    solver: str = solver_parameter("fista")
    nonnegative: bool = nonnegative_parameter()

    title = "Relaxed TV (Jalalzai–Chambolle)"

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(self.solver, nonnegative=self.nonnegative)

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        return {"weight": _WEIGHT * statistics.weight()}

    def why_not_local(self) -> str | None:
        return "RelaxedTV inverts the Laplacian of the whole image; ROF and TGV are local"

    def reach(self, contrast: float) -> float:
        return _REACH

    def copies(self, axes: int, blurred: bool) -> float:
        return 20 + 5 * axes

    def splits_haze(self) -> bool:
        return self.solver == "auto"

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.weight, float)
        fit = Gaussian(problem)
        if answer := trivial_solution(problem, fit, self.weight, self.nonnegative):
            return answer
        weight = max(self.weight, least_weight(problem, fit))
        if self.solver == "fista":
            return _Fista(problem, weight)
        if is_hazy(problem.psf, problem.periodic):
            return _RelaxedScaled(problem, fit, self.nonnegative, Penalty(gradient, weight))
        return _RelaxedAdmm(problem, weight, self.nonnegative)


class _RelaxedAdmm(Admm):
    """ROF's ADMM on p = ∇u + ψ with div ψ = 0. ψ is orthogonal to all gradients, so its step is a
    projection and leaves u's step as it was."""

    def __init__(self, problem: Problem, weight: float, nonnegative: bool) -> None:
        blur = problem.blur()
        data = FitSplit(Gaussian(problem), blur)
        super().__init__(problem, blur, Penalty(gradient, weight), data, nonnegative, problem.image)
        self.offset = self.operator.new_components()
        self._exists = self.operator.existing()
        scene = blur.scene[blur.window].shape
        self._laplacian = Laplacian(scene, problem.axes(scene), problem.periodic, self.offset.dtype)
        self._inverse_laplacian = self._laplacian.inverse(0, 1)

    def update_penalty_split(self) -> Array:
        adjoint = super().update_penalty_split()
        np.multiply(self.target, self._exists, out=self.offset)
        potential, scene = self.operator.adjoint(self.offset), self.blur.window
        potential[scene] = self._laplacian.filter(potential[scene], self._inverse_laplacian)
        self.offset -= self.operator.apply(potential)
        return adjoint


class _RelaxedScaled(ScaledProximal):
    """Under a wide PSF. As above, p = ∇u + ψ. ψ takes projected steps against the dual.

    ψ converges more slowly than the dual does, so one dual step in an iteration is enough.
    """

    dual_iterations = 1
    damping = 0.4

    def __init__(
        self, problem: Problem, fit: Gaussian, nonnegative: bool, penalty: Penalty
    ) -> None:
        super().__init__(problem, fit, nonnegative, penalty)
        self.offset, self.leading_offset = (self.operator.new_components() for _ in range(2))
        self._field, scene = self.operator.new_components(), self.blur.scene
        self._laplacian = Laplacian(scene, problem.axes(scene), False, self.offset.dtype)
        self._inverse_laplacian = self._laplacian.inverse(0, 1)

    def rescale(self, curvatures: Array) -> None:
        super().rescale(curvatures)
        self.dual_steps = 1 / (1 / self.dual_steps + _FIELD_STEP)

    def regularise(self, share: float) -> None:
        super().regularise(share)
        potential = self.operator.adjoint(self.dual)[0]
        move = self.operator.apply(self._laplacian.filter(potential, self._inverse_laplacian))
        move -= self.dual
        move *= _FIELD_STEP / share
        self._field += move
        np.add(self._field, move, out=self.leading_offset)  # The dual's next step looks ahead.
        approach(self.offset, self._field, share)


class _Fista(Solver):
    """Soft-thresholds p, with u = Δ⁻¹ div p plus the best mean. The error is the drift."""

    def __init__(self, problem: Problem, weight: float) -> None:
        self.problem, self.weight, self.fit = problem, weight, Gaussian(problem)
        self.blur = blur = problem.blur(room=0)
        axes = problem.axes(blur.grid)
        self.operator = problem.operator(gradient(axes), blur.scene)
        self._laplacian = Laplacian(blur.grid, axes, problem.periodic, problem.image.dtype)
        self._inverse = self._laplacian.inverse(0, 1)
        power = blur.power() if problem.periodic else np.max(blur.power())
        self._step = 1 / float(np.max(power * self._inverse))
        self.p = self.operator.apply(blur.extend(problem.image))
        self._ahead, self._t, self._drift = self.p, 1.0, Drift()

    def _scene(self, p: Array) -> tuple[Array, Array]:
        """u, and Ku − f."""
        scene = self._laplacian.filter(self.operator.adjoint(p)[0], self._inverse)
        residual = self.blur.apply(scene) - self.problem.image
        valid = True if self.problem.valid is None else self.problem.valid
        mean = residual.mean(SPACE, keepdims=True, where=valid)
        return scene - mean, (residual - mean) * valid

    def step(self) -> None:
        _, residual = self._scene(self._ahead)
        slope = self.blur.adjoint(residual)
        moved = self._ahead - self._step * self.operator.apply(
            self._laplacian.filter(slope, self._inverse)
        )
        cut = self._step * self.weight
        moved *= 1 - cut / np.maximum(magnitude(moved), cut)
        t = (1 + (1 + 4 * self._t**2) ** 0.5) / 2
        self._ahead = moved + (self._t - 1) / t * (moved - self.p)
        self.p, self._t = moved, t

    def measure(self) -> tuple[float, float]:
        _, residual = self._scene(self.p)
        energy = 0.5 * self.fit.total(np.square(residual))
        energy += self.weight * float(magnitude(self.p).sum(dtype=np.float64))
        drift = self._drift(self.iterations, energy)
        if self.iterations**2 * self._step < _LEAST_TRAVEL:
            drift = max(drift, energy)
        return energy, self.problem.relative(drift, energy, self.weight)

    def solution(self) -> Array:
        scene, _ = self._scene(self.p)
        return scene[self.blur.frame]
