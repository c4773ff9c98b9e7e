"""ADMM with an exact Fourier step, for every convex model with a PSF or a constraint.

Each term of the energy is split off as z ≈ Au on the blur's periodic grid. Differences and
predictions that fall outside the scene or the frame are split off too, at no cost, which keeps the
linear system circulant and the open boundary exact.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import Array, dot
from napari_tv.core.blur import Blur
from napari_tv.core.kernels import stencils
from napari_tv.core.problem import DRIFT_WINDOW, Drift, Problem, Solver
from napari_tv.models.methods.terms import Absolute, Fit, Gaussian, Penalty, mean_step

# Tuned for the fewest iterations on the deblurring cases of benchmarks/speed.py and solvers.py.
RELAX = 1.8  # Over-relaxation, which must stay below 2.
_FIT_RHO = 0.8
_ABSOLUTE_FIT_RHO = 4.0
_NONNEGATIVE_RHO = 0.3
_PENALTY_RHO = 0.8  # At first. It grows as the power below of 1 + iterations / the period.
_BLURRED_RHO = 2.0  # Of the data term's mean curvature. A larger rho is drawn toward that.
_RHO_GROWTH_PERIOD = 10
_RHO_GROWTH_POWER = 0.2
_LEAST_DIFFERENCE = 0.01  # Of the image's mean step: it bounds rho as the iterate turns flat.
_SIDE_BY_SIDE = range((1 << 14) + 1, 1 << 21)  # Sizes at which two transforms take a thread each.

_MOST_VIOLATION = 0.01
"""Chosen: however loose the tolerance, a larger violation of a constraint does not pass."""


def violation_error(violation: float, weight: float, tol: float) -> float:
    """What a constraint's violation counts in the error that is compared with ``tol``."""
    return violation * max(weight, tol / _MOST_VIOLATION)


class Split(ABC):
    """The split of a data term, z ≈ Ku, which enters the linear system with the weight ``rho``."""

    rho = 1.0
    curvature = 0.0
    constant = False
    """Whether ``update`` always returns the same, so that it needs no prediction."""
    violation: float | None = None
    violation_weight = 1.0
    """What a violation counts in the error."""

    @abstractmethod
    def update(self, prediction: Array) -> Array:
        """Given Ku on the grid, return the target that Ku should approach next."""

    def retune(self, rho: float) -> None:  # noqa: B027
        """Follow the penalty's new ``rho``."""

    def energy(self, prediction: Array) -> float:
        """The term's value at Ku in the frame. A constraint is worth 0 and sets ``violation``."""
        return 0.0


class Pointwise(Split):
    """A term with a proximal map, on the part ``window`` of the grid."""

    def __init__(self, start: Array, window: Any, prox: Callable[[Array, float], Array]) -> None:
        self._window, self._prox = window, prox
        self._z, self._relax = start.copy(), 1.0
        self._dual = np.zeros_like(self._z[window])

    def set_rho(self, rho: float) -> None:
        self._dual *= self.rho / rho
        self.rho = rho

    def update(self, prediction: Array) -> Array:
        prediction -= self._z
        prediction *= self._relax
        self._relax = RELAX
        self._z += prediction
        inside = self._z[self._window]
        self._dual += inside
        inside[...] = self._prox(self._dual, 1 / self.rho)
        self._dual -= inside
        prediction[...] = self._z
        prediction[self._window] -= self._dual
        return prediction


class FitSplit(Pointwise):
    def __init__(self, fit: Fit, blur: Blur) -> None:
        super().__init__(blur.extend(fit.data) - fit.background, blur.frame, fit.prox)
        self._fit, self.curvature = fit, fit.curvature
        whole = fit.valid is None and self._z.shape == fit.data.shape
        self.constant = whole and isinstance(fit, Gaussian)

    def update(self, prediction: Array) -> Array:
        return self._fit.data if self.constant else super().update(prediction)

    def retune(self, rho: float) -> None:
        if not self.constant:
            factor = _ABSOLUTE_FIT_RHO if isinstance(self._fit, Absolute) else _FIT_RHO
            self.set_rho(factor * (self.curvature * min(self.curvature, rho)) ** 0.5)

    def energy(self, prediction: Array) -> float:
        return self._fit.energy(prediction)


class Admm(Solver):
    """Minimises data + penalty. No feasible dual point is at hand, so the error is an estimate of
    the relative gap: the largest of the penalty's Fenchel–Young gap, the energy's drift and any
    constraint's violation."""

    state = ("fields",)

    stride_unit = 4  # Tuned for the least time to the tolerance.

    def __init__(
        self,
        problem: Problem,
        blur: Blur,
        penalty: Penalty,
        data: Split,
        nonnegative: bool,
        start: Array,
    ) -> None:
        self.problem, self.blur, self.penalty, self.data = problem, blur, penalty, data
        self.operator = problem.operator(penalty.stencil(problem.axes(blur.grid)), blur.scene)
        self.fields = self.operator.new_fields()
        self.fields[0] = blur.extend(start)
        self.offset = penalty.offset(self.operator)
        self.target, self.dual = self.operator.new_components(), self.operator.new_components()
        self._adjoint = self.operator.new_fields()
        self._positive: Pointwise | None = None
        if nonnegative:
            self._positive = Pointwise(self.fields[0], (...,), lambda v, _: np.maximum(v, 0))
        self._mean_step = mean_step(problem.image)
        self._drift = Drift(DRIFT_WINDOW)
        psf = problem.psf
        self._fit_curvature = 0.0 if psf is None else data.curvature * dot(psf, psf)
        self._eliminate()
        self.rho = 1.0
        self._retune(self._mean_step)
        self._prediction: Array | None = None

    def _eliminate(self) -> None:
        """Reduce the linear system to u: any further fields follow from it, whatever rho is."""
        gram = self.operator.gram(self.blur.fourier.frequencies())
        self._stiffness = gram[0][0].real
        if len(gram) > 1:
            full = np.array(np.broadcast_arrays(*(entry for row in gram for entry in row)))
            full = full.reshape(len(gram), len(gram), *full.shape[1:])
            inverse = np.linalg.inv(np.moveaxis(full[1:, 1:], (0, 1), (-2, -1)))
            self._inverse = np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1)))
            self._coupling = (self._inverse * full[None, 1:, 0]).sum(axis=1)
            self._stiffness = self._stiffness - (full[0, 1:] * self._coupling).sum(axis=0).real

    def _retune(self, typical: float) -> None:
        """Choose rho so that the shrinkage is in proportion to a ``typical`` difference.

        A wide PSF leaves the data term little curvature: the mean of |K̂|², which is the PSF's
        energy. A rho far above that would hold the iterate back wherever the scene is not flat.
        """
        typical = self.problem.step_log.shared(
            "typical", max(typical, _LEAST_DIFFERENCE * self._mean_step)
        )
        factor = _PENALTY_RHO * (1 + self.iterations / _RHO_GROWTH_PERIOD) ** _RHO_GROWTH_POWER
        rho = factor * self.penalty.weight / typical
        if self._fit_curvature:
            rho = math.sqrt(rho * min(rho, _BLURRED_RHO * self._fit_curvature))
        self.target += (1 - self.rho / rho) * self.dual
        self.dual *= self.rho / rho
        self.rho, self._tuned_at = rho, self.iterations
        self.data.retune(rho)
        system = self.data.rho * self.blur.power() + rho * np.maximum(self._stiffness, 0)
        if self._positive:
            self._positive.set_rho(_NONNEGATIVE_RHO * rho)
            system += self._positive.rho
        self._gain = rho / system
        transfer = 1.0 if self.blur.transfer is None else self.blur.transfer.conj()
        self._data_gain = self.data.rho / system * transfer
        self._data_spectrum: Array | None = None

    def _predict(self) -> Array:
        image, transfer, fourier = self.fields[0], self.blur.transfer, self.blur.fourier
        return (
            image.copy() if transfer is None else fourier.inverse(fourier.forward(image) * transfer)
        )

    def update_penalty_split(self) -> Array:
        """Update the penalty's split, and return Aᵀ of its target."""
        operator, real = self.operator, self.operator.dtype.type
        radius = self.penalty.weight / self.rho
        operator.each_row(
            stencils.split,
            self.fields,
            self.target,
            self.dual,
            operator.forward_table,
            self.penalty.arguments(operator, self.offset, radius),
            real(RELAX if self.iterations else 1),
            real(1 / (1 + self.penalty.huber / radius)),
        )
        return operator.adjoint(self.target, self._adjoint)

    def _penalty_part(self) -> Array:
        adjoint = self.update_penalty_split()
        if self._positive:
            adjoint[0] += (
                self._positive.rho / self.rho * self._positive.update(self.fields[0].copy())
            )
        spectra = self.blur.fourier.forward(adjoint)
        if len(spectra) > 1:
            spectra[0] -= (self._coupling.conj()[:, None] * spectra[1:]).sum(axis=0)
        spectra[0] *= self._gain
        return spectra

    def _data_part(self) -> Array:
        if self._data_spectrum is None or not self.data.constant:
            prediction = self._predict() if self._prediction is None else self._prediction
            self._data_spectrum = self.blur.fourier.forward(self.data.update(prediction))
            self._data_spectrum *= self._data_gain
        return self._data_spectrum

    def _both(self, first: Callable[[], Array], second: Callable[[], Array]) -> list[Array]:
        """Side by side where each is too small to share out on its own."""
        if (
            self.data.constant
            or self.data.violation is not None
            or self.fields[0].size not in _SIDE_BY_SIDE
        ):
            return [first(), second()]
        return threads.together(first, second)

    def step(self) -> None:
        spectra, data_part = self._both(self._penalty_part, self._data_part)
        spectra[0] += data_part
        if len(spectra) > 1:
            others = (self._inverse[:, :, None] * spectra[None, 1:]).sum(axis=1)
            spectra[1:] = others - self._coupling[:, None] * spectra[0]
        fourier, transfer = self.blur.fourier, self.blur.transfer
        if transfer is None or self.data.constant:
            self.fields, self._prediction = fourier.inverse(spectra), None
        else:
            blurred = spectra[0] * transfer
            self.fields, self._prediction = self._both(
                lambda: fourier.inverse(spectra), lambda: fourier.inverse(blurred)
            )

    def measure(self) -> tuple[float, float]:
        fields, prediction = self.fields, self._prediction
        if self._positive:
            fields, prediction = fields.copy(), None
            np.maximum(fields[0], 0, out=fields[0])
        cost, gap = self.penalty.measure(self.operator, self.offset, fields, self.dual, self.rho)
        fitted = self.blur.apply(fields[0]) if prediction is None else prediction[self.blur.frame]
        energy = cost + self.data.energy(fitted)
        gap = max(gap, self._drift(self.iterations, energy))
        error = self.problem.relative(gap, energy, self.penalty.weight, self.data.curvature)
        self.violation = self.data.violation
        if self.violation is not None:
            excess = violation_error(self.violation, self.data.violation_weight, self.problem.tol)
            error = max(error, excess)
        if self.iterations >= 2 * self._tuned_at:
            self._retune(cost / self.penalty.weight / self.fields[0].size)
        return energy, error

    def solution(self) -> Array:
        image = self.fields[0][self.blur.frame]
        return np.maximum(image, 0) if self._positive else image
