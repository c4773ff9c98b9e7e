"""The two halves of a convex energy: how well a prediction fits, and what the scene costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from napari_tv.core.arrays import Array, dot
from napari_tv.core.differences import Operator, Stencil
from napari_tv.core.kernels import stencils
from napari_tv.core.problem import Problem

_LEAST_RATE = 1e-6
"""Chosen: an early iterate may predict no light where some was seen. It is taken to predict this
share of it, which keeps its energy finite."""
_FIRST_SHARPNESS, _SHARPENING = 0.03, 1.3
"""Tuned for the fewest iterations of the L1 term on simulated widefield stacks."""


class Fit(ABC):
    """A data term. It ignores missing pixels."""

    kind: int
    background = 0.0
    curvature = 1.0
    """A typical second derivative, from which solvers take their step sizes."""

    def __init__(self, problem: Problem) -> None:
        self.data, self.valid = problem.image, problem.valid

    def total(self, terms: Array) -> float:
        return float(np.sum(terms if self.valid is None else terms * self.valid, dtype=np.float64))

    def prox(self, value: Array, step: float) -> Array:
        """The minimiser of step · fit(z) + ½‖z − value‖²."""
        moved = self._prox(value, step)
        return moved if self.valid is None else np.where(self.valid, moved, value)

    @abstractmethod
    def _prox(self, value: Array, step: float) -> Array: ...

    @abstractmethod
    def energy(self, prediction: Array) -> float: ...

    def slope(self, prediction: Array) -> Array:
        """The derivative at each pixel, for gradient methods."""
        slope = self._slope(prediction)
        return slope if self.valid is None else slope * self.valid

    def stiffness(self, prediction: Array, change: Array) -> Array:
        """A bound on how much ``slope`` rises near this prediction, under a positive ``change``."""
        rise = change * self._second_derivative(prediction)
        return rise if self.valid is None else rise * self.valid

    @abstractmethod
    def _slope(self, prediction: Array) -> Array: ...

    def _second_derivative(self, prediction: Array) -> Array | float:
        return self.curvature


class Gaussian(Fit):
    kind = stencils.GAUSSIAN

    def _prox(self, value: Array, step: float) -> Array:
        return value + (self.data - value) * (step / (1 + step))

    def energy(self, prediction: Array) -> float:
        return 0.5 * self.total(np.square(prediction - self.data))

    def _slope(self, prediction: Array) -> Array:
        return prediction - self.data


class Poisson(Fit):
    """The Kullback–Leibler divergence of prediction + background from the counts."""

    kind = stencils.POISSON

    def __init__(self, problem: Problem, background: float) -> None:
        super().__init__(problem)
        self.background = background
        mean = max(float(self.data.mean(dtype=np.float64)), background, 1e-30)
        self.curvature = problem.step_log.shared("curvature", 1 / mean)

    def _prox(self, value: Array, step: float) -> Array:
        half = 0.5 * (value + (self.background - step))
        root = np.sqrt(half * half + step * self.data)
        # The second form avoids cancellation where the first would subtract.
        small = step * self.data / np.maximum(root - half, 1e-30)
        return np.where(half > 0, half + root, small) - self.background

    def energy(self, prediction: Array) -> float:
        rate = np.maximum(prediction + self.background, _LEAST_RATE * self.data, dtype=np.float64)
        return self.total(kl_div(self.data, rate))

    def _rate(self, prediction: Array) -> Array:
        return np.maximum(prediction + self.background, _LEAST_RATE / self.curvature)

    def _slope(self, prediction: Array) -> Array:
        return 1 - self.data / self._rate(prediction)

    def _second_derivative(self, prediction: Array) -> Array:
        rate = self._rate(prediction)
        return np.maximum(self.data / rate, 1) / rate


class Absolute(Fit):
    kind = stencils.ABSOLUTE

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.curvature = problem.step_log.shared("curvature", 1 / mean_step(self.data))
        self._sharpness = _FIRST_SHARPNESS * self.curvature

    def _prox(self, value: Array, step: float) -> Array:
        return value + np.clip(self.data - value, -step, step)

    def energy(self, prediction: Array) -> float:
        return self.total(np.abs(prediction - self.data))

    def _slope(self, prediction: Array) -> Array:
        """That of Huber's function, whose corner is sharper after each call of ``stiffness``."""
        return np.clip(self._sharpness * (prediction - self.data), -1, 1)

    def _second_derivative(self, prediction: Array) -> float:
        self._sharpness *= _SHARPENING
        return self._sharpness


def mean_step(image: Array) -> float:
    """The mean step between neighbours along the longest axis; positive even on a flat image."""
    steps = np.abs(np.diff(image, axis=1 + int(np.argmax(image.shape[1:]))))
    mean = float(steps.mean()) if steps.size else 0.0
    return mean or float(np.ptp(image)) or float(np.abs(image).max()) or 1.0


@dataclass(frozen=True)
class Penalty:
    """weight · Σ|Au|, for the stencil A that ``stencil`` builds from the scales of the axes.

    A norm below ``huber`` is rounded off to a parabola. ``constant`` fills the last component.
    """

    stencil: Callable[[dict[int, float]], Stencil]
    weight: float
    huber: float = 0.0
    constant: float = 0.0

    def offset(self, operator: Operator) -> Array:
        if not self.constant:
            return np.empty(0, operator.dtype)
        offset = operator.new_components()
        offset[-1] = self.constant / np.sqrt(operator.shape.samples)
        return offset

    def arguments(self, operator: Operator, offset: Array, scale: float) -> stencils.Norms:
        """The penalty as the stencil kernels take it, with the weight replaced by ``scale``."""
        radii = (operator.weights * scale).astype(operator.dtype)
        return stencils.Norms(operator.flags, operator.bounds, radii, offset.reshape(-1))

    def measure(
        self, operator: Operator, offset: Array, fields: Array, dual: Array, unit: float = 1.0
    ) -> tuple[float, float]:
        """The penalty at ``fields``, and its Fenchel–Young gap to the multiplier unit · dual."""
        sums, real = np.zeros((2, operator.shape.height)), operator.dtype.type
        operator.each_row(
            stencils.measure,
            fields,
            dual,
            operator.forward_table,
            self.arguments(operator, offset, self.weight),
            real(unit),
            real(self.huber),
            sums,
        )
        return float(sums[stencils.ENERGY].sum()), float(sums[stencils.GAP].sum())


def gaussian_gap(
    image: Array, data: Array, adjoint_dual: Array, nonnegative: bool = False
) -> float:
    """The Gaussian fit's share of the duality gap. ``adjoint_dual`` is Aᵀ of the multiplier."""
    free = data - adjoint_dual
    if not nonnegative:
        free -= image
        return 0.5 * dot(free, free)
    away = image - np.maximum(free, 0)
    return 0.5 * dot(away, away) - dot(image, np.minimum(free, 0))
