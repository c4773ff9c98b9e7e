"""Malgouyres's model (2002): the least total variation that a packet dictionary allows.

    minimise Σ|∇u|  subject to  |⟨Ku − f, Ψ⟩| ≤ threshold for every atom Ψ

The dictionary is a union of orthonormal bases, and the projection for one basis clips its
coefficients. ``_DualAscent`` denoises. ADMM takes a PSF, missing pixels or a periodic boundary.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from napari_tv.core import threads
from napari_tv.core.arrays import SPACE, Array, aligned, dot
from napari_tv.core.blur import Blur
from napari_tv.core.differences import gradient, magnitude
from napari_tv.core.kernels.packets import clip_excess
from napari_tv.core.problem import DRIFT_WINDOW, Drift, Finished, Problem, Solver
from napari_tv.models.base import is_flat
from napari_tv.models.methods.admm import Admm, Pointwise, violation_error
from napari_tv.models.methods.fused_rof import PASS, FusedRof, TrackingRof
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
_CONSTRAINT_RHO = 4.5
_LOOSEST_FILTERS = 1e-3  # Filters are cut to this accuracy or the tolerance's, times a share.
_FILTER_SHARE_OF_TOL = 2.0  # For the steps,
_MEASURING_SHARE_OF_TOL = 0.1  # and for measuring the violation.
_STRIDE = 8
_STRIDE_GROWS_EVERY = 256

# Tuned likewise, for denoising. Weights are shares of the threshold.
_START_WEIGHT = 0.25  # Of the ROF result that the iteration starts from.
_FIRST_PROXIMAL_WEIGHT = 0.048
_PROXIMAL_WEIGHTS = (0.02, 0.2)  # Its range.
_MOST_REWEIGHTING = 1.4  # At one measurement.
_ROF_STEPS = 6  # After each shift.
_CENTRE_STEP, _CENTRE_STEP_A_SWEEP = 0.5, 2.0  # For one shift, and at most for all together.
_DENOISING_STRIDE = 4

# The penalty method. Its ε is the paper's, for a range of 255; the rest is chosen.
_PAPER_RANGE = 255
_PAPER_EPSILON = 1e-3
_SMOOTHING = 0.1
_MOST_BISECTIONS = 60
_STEP_ACCURACY = 0.02


@dataclass(frozen=True)
class PacketTV(PacketModel):
    """Total variation under a wavelet-packet constraint, which keeps texture.

    The result u has the least ``Σ|∇u|`` with ``|⟨Ku − f, Ψ⟩| ≤ threshold`` for every atom Ψ of the
    dictionary, where f is the image and K the blur. ``Result.violation`` is the largest excess as a
    share of the threshold, and is at most 1% on convergence. With a PSF, a threshold below the
    noise's largest coefficient may leave no solution.

    Parameters
    ----------
    threshold : float or tuple of float, optional
        The most that may be removed along any atom, in intensity units. Larger smooths more. A
        tuple holds a value for each channel. By default it is chosen from the noise.
    wavelet : str, default "cubic-spline"
        The paper's cubic spline, or an orthogonal PyWavelets name.
    depth : int, default 3
        The levels of the packet tree.
    dictionary : {"packets", "wavelet", "mirror"}, default "packets"
        "packets" keeps texture, "wavelet" is one basis, "mirror" suits deblurring.
    shifts : int, default 4
        How many translations of each basis to use.
    solver : {"auto", "penalty"}, default "auto"
        "auto" is the fastest. "penalty" is the paper's steepest descent, there to be compared.

    References
    ----------
    * F. Malgouyres (2002). Minimizing the total variation under a general convex constraint for
      image restoration.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> clean = np.pad(np.full((16, 16), 100.0), 8)
    >>> noisy = tv.degrade(clean, sigma=10)
    >>> result = tv.restore(noisy, tv.PacketTV(threshold=30, depth=2))
    >>> tv.metrics.psnr(clean, result.image) > tv.metrics.psnr(clean, noisy) + 3
    True
    >>> bool(result.violation <= 0.01)
    True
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
        if problem.psf is None and problem.valid is None and not problem.periodic:
            return _DualAscent(problem, constraint)
        return _PacketAdmm(problem, blur, Penalty(gradient, 1.0), constraint, False, problem.image)


class _Constraint(Pointwise):
    """The projection onto the constraint, by Dykstra's method over the bases.

    Each ADMM iteration takes every basis through one step, and goes on from what the earlier
    iterations cut off. So the projection becomes exact as the iterates settle.
    """

    violation_weight = _VIOLATION_WEIGHT

    def __init__(self, problem: Problem, blur: Blur, model: PacketTV, threshold: float) -> None:
        super().__init__(blur.extend(problem.image), blur.frame, self._project)
        self.problem, self.threshold, self.shifts = problem, threshold, model.shifts
        accuracy = min(problem.tol, _LOOSEST_FILTERS)
        self.dictionary = model.bases(problem.image.shape, _MEASURING_SHARE_OF_TOL * accuracy)
        self._quick = model.bases(problem.image.shape, _FILTER_SHARE_OF_TOL * accuracy)
        self.violation = 0.0
        bases, dtype = self.dictionary.bases, problem.image.dtype
        held = [
            reduce(np.logical_or, (basis.get(level + 1, False) for basis in bases))
            for level in range(model.depth)
        ]
        self._held = [
            np.empty(0, dtype)
            if np.all(own)
            else np.tile(
                self.dictionary.spread(np.array(own, dtype, ndmin=3)), (len(problem.image), 1, 1, 1)
            )
            for own in held
        ]
        self._excesses: dict[int, list[Array]] = {}
        self._removed = np.zeros_like(problem.image)

    def seen(self, image: Array) -> Array:
        return image if self.problem.valid is None else image * self.problem.valid

    def coefficients(self, residual: Array, shift: int) -> list[Array]:
        """Those of the tree, and zero where the atom is not in the dictionary."""
        levels = self.dictionary.analyse(residual, shift)
        return [c * held if held.size else c for c, held in zip(levels, self._held, strict=True)]

    def largest(self, prediction: Array, shifts: int | None = None) -> float:
        residual = self.seen(prediction - self.problem.image)

        def of_shift(shift: int) -> float:
            return float(max(max(c.max(), -c.min()) for c in self.coefficients(residual, shift)))

        return max(threads.run(of_shift, range(shifts or self.shifts)))

    def energy(self, prediction: Array) -> float:
        self.violation = max(self.largest(prediction) / self.threshold - 1, 0)
        return 0.0

    def retune(self, rho: float) -> None:
        new = _CONSTRAINT_RHO * (rho / self.threshold) ** 0.5
        self.scale_excesses(self.rho / new)
        self.set_rho(new)

    def scale_excesses(self, factor: float) -> None:
        for array in (self._removed, *(e for own in self._excesses.values() for e in own)):
            array *= factor

    def _project(self, prediction: Array, _: float) -> Array:
        for shift in range(self.shifts):
            self._removed += self.step(prediction - self._removed, shift)
        return prediction - self._removed

    def step(self, prediction: Array, shift: int) -> Array:
        """Dykstra's step in the bases of one shift: what must be taken off the prediction."""
        levels = self._quick.analyse(self.seen(prediction - self.problem.image), shift)
        real = prediction.dtype.type
        if shift not in self._excesses:
            self._excesses[shift] = [aligned(c.shape, real, zero=True) for c in levels]

        def clip(index: int, change: Array) -> None:
            arrays = levels[index], change, self._excesses[shift][index]
            flat = (array.reshape(-1) for array in arrays)
            clip_excess(*flat, real(self.threshold), self._held[index].reshape(-1))

        return self.seen(self._quick.accumulate(clip, levels, shift))


class _PacketAdmm(Admm):
    budget = 2000

    def stride(self) -> int:
        return _STRIDE * (1 + self.iterations // _STRIDE_GROWS_EVERY)


class _DualAscent(Solver):
    """Denoising by the proximal point method, which needs half the iterations of ADMM.

    For a centre c, the problem  min γ Σ|∇u| + ½‖u − c‖²  under the constraint has a dual with one
    block for the total variation and one for each basis. The blocks ascend in turn: Dykstra's step
    for the bases of one shift, and then a few steps of ROF. After each such pair, c moves part of
    the way to u. An iteration is one sweep over the shifts, and the solution is c.

    The error is the larger of the energy's drift and a tenth of the violation.
    """

    budget = 2000

    def __init__(self, problem: Problem, constraint: _Constraint) -> None:
        self.problem, self.constraint = problem, constraint
        self._operator = problem.operator(gradient(problem.axes()))
        start = FusedRof(problem, problem.image[None], _START_WEIGHT * constraint.threshold, True)
        start.advance(2 * PASS)
        self.centre = start.solution()
        self._rof = TrackingRof(problem, self.centre, _FIRST_PROXIMAL_WEIGHT * constraint.threshold)
        self._rof.p[...] = start.p
        self._rof.advance(_ROF_STEPS)
        self._centre_step = min(_CENTRE_STEP, _CENTRE_STEP_A_SWEEP / constraint.shifts)
        self._drift = Drift(DRIFT_WINDOW)

    def stride(self) -> int:
        return _DENOISING_STRIDE * (1 + self.iterations // _STRIDE_GROWS_EVERY)

    def step(self) -> None:
        for shift in range(self.constraint.shifts):
            self._rof.move(-self.constraint.step(self._rof.solution(), shift))
            self._rof.advance(_ROF_STEPS)
            change = self._rof.solution() - self.centre
            change *= self._centre_step
            self.centre += change
            self._rof.move(change)

    def measure(self) -> tuple[float, float]:
        self.constraint.energy(self.centre)
        self.violation = self.constraint.violation or 0.0
        energy = float(magnitude(self._operator.apply(self.centre)).sum(dtype=np.float64))
        drift = self.problem.relative(self._drift(self.iterations, energy), energy, 1.0, 0.0)
        excess = violation_error(self.violation, _VIOLATION_WEIGHT, self.problem.tol)
        self._balance(drift, excess)
        return energy, max(drift, excess)

    def _balance(self, drift: float, excess: float) -> None:
        """A larger γ lowers the energy faster, and a smaller one the violation."""
        factor = (max(drift, 1e-12) / max(excess, 1e-12)) ** 0.5
        weight = self._rof.weight * min(max(factor, 1 / _MOST_REWEIGHTING), _MOST_REWEIGHTING)
        weight = float(np.clip(weight, *np.multiply(_PROXIMAL_WEIGHTS, self.constraint.threshold)))
        self.constraint.scale_excesses(weight / self._rof.weight)
        self._rof.reweight(weight / self._rof.weight, self.centre)

    def solution(self) -> Array:
        return self.centre


class _SteepestDescent(Solver):
    """§IV: descent on smoothed TV + Σ excess² / ε, with the step found by dichotomy.

    The paper's ε = 0.001 is for a range of 255, and scales with the image's. The energy shown is
    Σ|∇u|, and the error is the larger of its drift and a tenth of the violation. But stiff
    constraints shorten the steps until the energy hardly moves, however far its minimum is. So the
    error is also at least the fall that the slope promises over a move as large as the threshold.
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
        self._drift, self._slope_size = Drift(), math.inf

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
        self._slope_size = math.sqrt(dot(slope, slope))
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
        promised = self._slope_size * self.constraint.threshold * math.sqrt(self.u.size)
        gap = max(self._drift(self.iterations, energy), min(promised, energy))
        drift = self.problem.relative(gap, energy, 1.0, 0.0)
        return energy, max(
            drift, violation_error(self.violation, _VIOLATION_WEIGHT, self.problem.tol)
        )

    def solution(self) -> Array:
        return self.u[self.blur.frame]
