"""What a solver is given, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.core.blur import Blur
from napari_tv.core.differences import Operator, Stencil
from napari_tv.core.step_log import StepLog

_ROUNDING_ULPS = 4
"""Derived: a difference of differences adds up the rounding of four values."""
_GAP_DECAY = 2.8
"""A primal-dual gap falls as 1/k to this power at best. Fitted to runs of ROF."""
LONGEST_STRIDE = 240
"""Chosen: the most iterations between two measurements. Each ``stride_unit`` divides it."""
_MEASUREMENT_SPACING = 10
"""Chosen: a measurement each time that the iterations have grown by one part in this many."""
_UNFINISHED = 4
"""Chosen: the least error of an unfinished sequence of steps, over the tolerance."""
DRIFT_WINDOW = 1 / 3
"""Chosen: the last part of a run over which a method that is faster than 1/k must have settled."""


@dataclass(frozen=True)
class Problem:
    """One validated image.

    Attributes
    ----------
    image
        ``(S, Z, Y, X)``, in the working precision. Never written to. Missing pixels hold the
        value of the nearest one that is present.
    scales
        What differences along z, y and x are multiplied by.
    psf
        ``(Z, Y, X)``, with sum 1.
    valid
        ``(Z, Y, X)``: the pixels that hold a measurement. None if all do.
    peak
        The largest magnitude in the image.
    """

    image: Array
    scales: tuple[float, ...]
    periodic: bool
    psf: Array | None
    valid: Array | None
    tol: float
    peak: float
    step_log: StepLog = field(default_factory=StepLog)

    def blur(self, room: int = 1) -> Blur:
        return Blur(self.image.shape[1:], self.psf, self.periodic, self.image.dtype, room)

    def axes(self, grid: Shape | None = None) -> dict[int, float]:
        """The scale of each axis of the grid, by default the image's, that has differences."""
        grid = grid or self.image.shape[1:]
        return {axis: self.scales[axis] for axis in range(3) if grid[axis] > 1}

    def operator(self, stencil: Stencil, present: Array | None = None) -> Operator:
        """The stencil on the pixels ``present``; by default those of the image that are valid."""
        if present is None:
            present = np.ones(self.image.shape[1:], bool) if self.valid is None else self.valid
        return Operator(stencil, len(self.image), present, self.periodic, self.image.dtype)

    def relative(self, gap: float, energy: float, weight: float, curvature: float = 1.0) -> float:
        """gap / energy; or 0 for an energy that rounding the image alone could cause, under a
        penalty of this weight and a data term of this curvature."""
        rounding = _ROUNDING_ULPS * float(np.finfo(self.image.dtype).eps) * self.peak
        if energy <= self.image.size * rounding * (curvature * rounding + min(weight, self.peak)):
            return 0.0
        return max(gap, 0.0) / energy

    def remaining(self, iterations: int, error: float) -> float:
        """How many more iterations a primal-dual method should need to meet the tolerance."""
        return iterations * ((error / (self.tol or 1e-300)) ** (1 / _GAP_DECAY) - 1)


def unfinished(change: float, tol: float) -> float:
    """The error to report while a fixed sequence of steps has not ended: the last step's relative
    ``change``, but enough above the tolerance that the run does not stop early."""
    return max(change, _UNFINISHED * tol, 1e-9)


class Solver(ABC):
    """An iteration. It knows how to step and how far it has got, and nothing about stopping."""

    state: ClassVar[tuple[str, ...]] = ()
    """The arrays that a later run on the same pixels can start from."""

    iterations = 0
    budget = 10_000
    """The most iterations, unless the caller says otherwise."""
    stride_unit = 1
    """The iterations between two measurements are a multiple of this."""
    violation: float | None = None
    """For a constrained model, the largest excess over the constraint, relative to its bound."""
    share_done: float | None = None
    """From 0 to 1, for a solver that knows it better than its error tells."""

    def stride(self) -> int:
        """Iterations until the next measurement: few at first, where plots need them."""
        units = 1 + self.iterations // (_MEASUREMENT_SPACING * self.stride_unit)
        return min(units * self.stride_unit, LONGEST_STRIDE)

    def advance(self, count: int) -> None:
        for _ in range(count):
            self.step()
            self.iterations += 1

    def step(self) -> None:
        """One iteration. A solver that fuses several overrides ``advance`` instead."""
        raise NotImplementedError

    @abstractmethod
    def measure(self) -> tuple[float, float]:
        """The energy, and the error that is compared with the tolerance."""

    @abstractmethod
    def solution(self) -> Array:
        """The current iterate, in the shape of the image. It may change at the next step."""

    def release(self) -> Array | None:
        """Free all but the solution, and return that if it is a whole array of the solver's own."""
        return None

    def resume(self, previous: "Solver") -> bool:
        """Start where ``previous`` stands, if it is of the same kind and size."""
        if type(previous) is not type(self) or not self.state:
            return False
        pairs = [(getattr(self, name), getattr(previous, name)) for name in self.state]
        if any(mine.shape != theirs.shape for mine, theirs in pairs):
            return False
        for mine, theirs in pairs:
            mine[...] = theirs
        return True


class Finished(Solver):
    """An answer that needs no iteration."""

    def __init__(self, image: Array, energy: float = 0.0) -> None:
        self._image, self._energy = image, energy

    def stride(self) -> int:
        return 0

    def measure(self) -> tuple[float, float]:
        return self._energy, 0.0

    def solution(self) -> Array:
        return self._image


class Drift:
    """How far the energy moved over the latter part of a run: the residual where no gap is known.

    Over the last half, this bounds the distance to the minimum for any method that converges at
    least as fast as 1/k.
    """

    def __init__(self, part: float = 0.5) -> None:
        self._part = part
        self._iterations: list[int] = []
        self._energies: list[float] = []

    def __call__(self, iteration: int, energy: float) -> float:
        self._iterations.append(iteration)
        self._energies.append(energy)
        start = int(np.searchsorted(self._iterations, iteration * (1 - self._part), "right")) - 1
        if start < 0:
            return abs(energy)
        del self._iterations[:start], self._energies[:start]
        return max(self._energies) - min(self._energies)
