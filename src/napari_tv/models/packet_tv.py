"""Malgouyres's model: the least total variation that a packet dictionary allows."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import SPACE, Array, aligned, dot
from napari_tv.core.blur import Blur
from napari_tv.core.differences import gradient, magnitude
from napari_tv.core.kernels.packets import split_box
from napari_tv.core.problem import Drift, Finished, Problem, Solver
from napari_tv.models.base import is_flat
from napari_tv.models.methods.admm import RELAX, Admm, Split, violation_error
from napari_tv.models.methods.smooth import POTENTIALS
from napari_tv.models.methods.terms import Penalty
from napari_tv.models.packet_base import PacketModel
from napari_tv.models.parameters import solver_parameter
from napari_tv.models.statistics import ImageStatistics

_THRESHOLD = 2.5
"""In units of the noise level. Fitted for the best PSNR on noisy photographs."""
_LEAST_THRESHOLD = 1e-6
"""Chosen: the share of the peak that stands in for 0, so that deblurring stays solvable."""
_VIOLATION_WEIGHT = 0.1
"""Derived: at the default tolerance, a violation of 1% just passes."""

# Tuned for the least time on the PacketTV case of benchmarks/solvers.py.
_CONSTRAINT_RHO = 1.3
_LOOSEST_FILTERS = 1e-3  # Filters are cut to this accuracy or the tolerance's, times the share.
_FILTER_SHARE_OF_TOL = 0.25
_STRIDE = 8
_STRIDE_GROWS_EVERY = 256

# The penalty method. Its ε is the paper's, for a range of 255; the rest is chosen.
_PAPER_RANGE = 255
_PAPER_EPSILON = 1e-3
_SMOOTHING = 0.1
_MOST_BISECTIONS = 60
_STEP_ACCURACY = 0.02


@dataclass(frozen=True)
class PacketTV(PacketModel):
    """The least Σ|∇u| with |⟨Ku − f, Ψ⟩| ≤ threshold for every atom Ψ (Malgouyres 2002).

    ``result.violation`` is the largest excess as a share of the threshold; it is at most 1% on
    convergence. ``"penalty"`` is the paper's steepest descent. With a PSF, a threshold below the
    noise's largest coefficient may leave no solution.
    """

    solver: str = solver_parameter("penalty")

    title = "Packet TV: keeps texture (Malgouyres)"

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        if statistics.psf_norm is None:
            return {"threshold": _THRESHOLD * statistics.level}
        return {"threshold": self.universal_threshold(statistics)}

    def why_not_local(self) -> str | None:
        return "PacketTV has many minimisers, and neighbouring tiles need not find the same one"

    def copies(self, axes: int, blurred: bool) -> float:
        return 24 + 2 * axes + 2 * self.depth * self.shifts

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.threshold, float)
        if is_flat(problem) or (self.threshold == 0 and problem.psf is None):
            return Finished(problem.image)
        blur = problem.blur()
        constraint = _Constraint(
            problem, blur, self, self.threshold or _LEAST_THRESHOLD * problem.peak
        )
        flat = np.zeros_like(problem.image) + problem.image.mean(SPACE, keepdims=True)
        # One shift is a quick test, which nearly every image fails.
        if all(constraint.largest(flat, shifts) <= self.threshold for shifts in (1, None)):
            answer = Finished(flat)
            answer.violation = 0.0
            return answer
        if self.solver == "penalty":
            return _SteepestDescent(problem, blur, constraint)
        return _PacketAdmm(problem, blur, Penalty(gradient, 1.0), constraint, False, problem.image)


class _Constraint(Split):
    """Orthonormal bases add a multiple of the identity to the linear system, and no more."""

    violation_weight = _VIOLATION_WEIGHT

    def __init__(self, problem: Problem, blur: Blur, model: PacketTV, threshold: float) -> None:
        self.problem, self.blur, self.threshold, self.shifts = (
            problem,
            blur,
            threshold,
            model.shifts,
        )
        self.dictionary = model.bases(problem.image.shape)
        # Steps need only the tolerance's accuracy. The violation is measured exactly.
        self._quick = model.bases(
            problem.image.shape, min(problem.tol, _LOOSEST_FILTERS) * _FILTER_SHARE_OF_TOL
        )
        self.violation = 0.0
        bases, dtype = self.dictionary.bases, problem.image.dtype
        counts = [
            sum(np.asarray(b.get(level + 1, 0), dtype) for b in bases)
            for level in range(model.depth)
        ]
        self._counts = [
            None if np.all(c == 1) else self.dictionary.spread(np.array(c, ndmin=3)) for c in counts
        ]
        self._states: dict[int, list[Array]] = {}

    def seen(self, image: Array) -> Array:
        return image if self.problem.valid is None else image * self.problem.valid

    def counted(self, levels: list[Array]) -> list[Array]:
        """Each coefficient times the number of bases that hold its atom."""
        return [c if n is None else c * n for c, n in zip(levels, self._counts, strict=True)]

    def coefficients(self, residual: Array, shift: int) -> list[Array]:
        """Those of the tree, and zero where the atom is not in the dictionary."""
        levels = self.dictionary.analyse(residual, shift)
        return [c if n is None else c * (n > 0) for c, n in zip(levels, self._counts, strict=True)]

    def largest(self, prediction: Array, shifts: int | None = None) -> float:
        residual = self.seen(prediction - self.problem.image)

        def of_shift(shift: int) -> float:
            return float(max(max(c.max(), -c.min()) for c in self.coefficients(residual, shift)))

        return max(threads.run(of_shift, range(shifts or self.shifts)))

    def energy(self, prediction: Array) -> float:
        self.violation = max(self.largest(prediction) / self.threshold - 1, 0)
        return 0.0

    def retune(self, rho: float) -> None:
        new = (
            _CONSTRAINT_RHO
            * (rho / self.threshold) ** 0.5
            * len(self.dictionary.bases)
            * self.shifts
        )
        for state in (state for states in self._states.values() for state in states):
            inside = np.clip(state, -self.threshold, self.threshold)
            state -= (state - inside) * (1 - self.rho / new)
        self.rho = new

    def update(self, prediction: Array) -> Array:
        residual = self.seen(prediction[self.blur.frame] - self.problem.image)
        real = residual.dtype.type

        def of_shift(shift: int) -> Array:
            levels = self._quick.analyse(residual, shift)
            if shift not in self._states:
                self._states[shift] = [aligned(c.shape, real, zero=True) for c in levels]
            for c, state in zip(levels, self._states[shift], strict=True):
                split_box(c.reshape(-1), state.reshape(-1), real(self.threshold), real(RELAX))
            return self._quick.synthesise(self.counted(levels), shift)

        wanted = reduce(np.add, threads.run(of_shift, range(self.shifts)))
        wanted /= len(self.dictionary.bases) * self.shifts
        prediction[self.blur.frame] += self.seen(wanted - residual)
        return prediction


class _PacketAdmm(Admm):
    budget = 2000

    def stride(self) -> int:
        return _STRIDE * (1 + self.iterations // _STRIDE_GROWS_EVERY)


class _SteepestDescent(Solver):
    """§IV: descent on smoothed TV + Σ excess² / ε, with the step found by dichotomy.

    The paper's ε = 0.001 is for a range of 255, and scales with the image's. The energy shown is
    Σ|∇u|, and the error is the larger of its drift and a tenth of the violation.
    """

    budget = 2000

    def __init__(self, problem: Problem, blur: Blur, constraint: _Constraint) -> None:
        self.problem, self.blur, self.constraint = problem, blur, constraint
        self.operator = problem.operator(gradient(problem.axes(blur.grid)), blur.scene)
        self.u = blur.extend(problem.image)
        unit = float(np.ptp(problem.image)) / _PAPER_RANGE
        self._epsilon, self._smoothing, self._length = (
            _PAPER_EPSILON * unit,
            _SMOOTHING * unit,
            unit,
        )
        self._drift = Drift()

    def _variation_slope(self, u: Array) -> Array:
        flux = POTENTIALS["hypersurface"].flux(self.operator, u, self._smoothing).field
        return self.operator.adjoint(flux)[0] / self._smoothing

    def _analyse(self, image: Array) -> Array:
        seen, shifts = self.constraint.seen(image), range(self.constraint.shifts)
        return np.array(threads.run(lambda s: self.constraint.coefficients(seen, s), shifts))

    def _excess(self, coefficients: Array) -> Array:
        bound = self.constraint.threshold
        return (coefficients - np.clip(coefficients, -bound, bound)) * (2 / self._epsilon)

    def step(self) -> None:
        dictionary = self.constraint.dictionary
        start = self._analyse(self.blur.apply(self.u) - self.problem.image)
        excess = self._excess(start)
        parts = threads.run(lambda s: dictionary.synthesise(list(excess[s]), s), range(len(excess)))
        slope = self._variation_slope(self.u) + self.blur.adjoint(
            self.constraint.seen(np.sum(parts, 0))
        )
        self.u -= self._line_search(slope, start) * slope

    def _line_search(self, slope: Array, start: Array) -> float:
        """The step along ``-slope``, from where the residual's coefficients are ``start``."""
        change = self._analyse(self.blur.apply(slope))

        def descends(length: float, at: Array, by: Array) -> bool:
            along = dot(self._variation_slope(self.u - length * slope), slope)
            return along + dot(self._excess(at - length * by), by) > 0

        low, high = 0.0, 2 * self._length
        while descends(high, start, change):
            low, high = high, 4 * high
        near = np.abs(start) + high * np.abs(change) > self.constraint.threshold
        start, change = start[near], change[near]
        for _ in range(_MOST_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if descends(middle, start, change) else (low, middle)
            if high - low < _STEP_ACCURACY * high:
                break
        self._length = low or self._length
        return low

    def measure(self) -> tuple[float, float]:
        self.constraint.energy(self.blur.apply(self.u))
        self.violation = self.constraint.violation or 0.0
        energy = float(magnitude(self.operator.apply(self.u)).sum(dtype=np.float64))
        drift = self.problem.relative(self._drift(self.iterations, energy), energy, 1.0, 0.0)
        return energy, max(
            drift, violation_error(self.violation, _VIOLATION_WEIGHT, self.problem.tol)
        )

    def solution(self) -> Array:
        return self.u[self.blur.frame]
