"""Descent methods for the differentiable energies of Aubert and Vese."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, aligned, dot, read_only
from napari_tv.core.blur import Laplacian
from napari_tv.core.differences import Operator, gradient
from napari_tv.core.kernels import potentials
from napari_tv.core.problem import Drift, Problem, Solver

# Chosen: the outer iteration makes up for an inexact linear solve.
_CG_REDUCTION = 1e-4  # Of the squared residual.
_CG_ITERATIONS = 100
_LEAST_STRIDE = 4  # A measurement costs about as much as an accelerated step.


class Flux(NamedTuple):
    """Σφ, ψ·∇u and ψ, at t = |∇u| / edge."""

    cost: float
    field: Array
    psi: Array


class Evaluation(NamedTuple):
    energy: float
    gradient: Array
    psi: Array


@dataclass(frozen=True)
class Potential:
    kind: int
    max_curvature: float
    """The largest second derivative, which is also ψ(0)."""
    convex: bool

    def arguments(self, operator: Operator, edge: float) -> potentials.ScaledPotential:
        """The potential as the kernels take it."""
        return potentials.ScaledPotential(operator.flags, operator.dtype.type(edge), self.kind)

    def flux(self, operator: Operator, image: Array, edge: float) -> Flux:
        out = np.empty((len(operator.components), *operator.shape), operator.dtype)
        psi, sums = (
            np.empty((1, *operator.shape[1:]), operator.dtype),
            np.zeros(operator.shape.height),
        )
        operator.each_row(
            potentials.flux,
            np.ascontiguousarray(image),
            out,
            psi,
            operator.forward_table,
            self.arguments(operator, edge),
            sums,
        )
        return Flux(float(sums.sum()), out, psi)


POTENTIALS = {
    "hypersurface": Potential(potentials.HYPERSURFACE, 1.0, convex=True),
    "geman-mcclure": Potential(potentials.GEMAN_MCCLURE, 2.0, convex=False),
    "huber": Potential(potentials.HUBER, 1.0, convex=True),
}


class Descent(Solver):
    """Gradient descent with the step 1/L, and the base of the other methods.

    For a convex potential and no PSF, ½‖∇E‖² is the duality gap. Otherwise the error is the drift.
    """

    state = ("u",)
    certifies = True

    def __init__(self, problem: Problem, weight: float, edge: float, potential: Potential) -> None:
        self.problem, self.weight, self.edge, self.potential = problem, weight, edge, potential
        self.blur = blur = problem.blur()
        blurred = problem.psf is not None
        self.operator = problem.operator(
            gradient(problem.axes(blur.grid)), blur.scene if blurred else None
        )
        self.seen = problem.valid if blurred else None
        self.u = blur.extend(problem.image)
        self.stiffness = weight / edge
        max_curvature = potential.max_curvature * self.stiffness * self.operator.norm_squared()
        self.lipschitz = float(np.max(blur.power())) + max_curvature
        counted = blur.scene if blurred or problem.valid is None else problem.valid
        self._cost_of_absent = 0  # Of the pixels that do not count, where the kernel adds φ(0).
        if potential.kind == potentials.HYPERSURFACE:
            self._cost_of_absent = int(counted.size - counted.sum())
        self._drift = Drift()

    def observe(self, residual: Array) -> Array:
        return residual if self.seen is None else residual * self.seen

    def evaluate(self, u: Array) -> Evaluation:
        residual = self.observe(self.blur.apply(u) - self.problem.image)
        cost, flux, psi = self.potential.flux(self.operator, u, self.edge)
        slope = self.operator.adjoint(flux)[0]
        slope *= self.stiffness
        slope += self.blur.adjoint(residual)
        return Evaluation(self._energy(cost, dot(residual, residual)), slope, psi)

    def _energy(self, cost: float, squared_residual: float) -> float:
        return 0.5 * squared_residual + self.weight * self.edge * (cost - self._cost_of_absent)

    def direction(self, slope: Array) -> Array:
        """The step to the minimum of a quadratic that lies above the energy."""
        slope *= 1 / self.lipschitz
        return slope

    def step(self) -> None:
        self.u -= self.direction(self.evaluate(self.u).gradient)

    def measure(self) -> tuple[float, float]:
        energy, slope, _ = self.evaluate(self.u)
        return self._energy_and_error(energy, dot(slope, slope))

    def _energy_and_error(self, energy: float, squared_slope: float) -> tuple[float, float]:
        gap = self._drift(self.iterations, energy)
        if self.certifies and self.problem.psf is None:
            gap = max(0.5 * squared_slope, 0 if self.potential.convex else gap)
        return energy, self.problem.relative(gap, energy, self.weight)

    def solution(self) -> Array:
        return self.u[self.blur.frame]


class Additive(Descent):
    """§5: fix b = (1 − ψ/c)∇u and solve (KᵀK + c·μ∇ᵀ∇)u = Kᵀf + c·μ∇ᵀb, with μ = weight / edge.

    Written as a correction to u, that is the gradient filtered by the constant system.
    """

    def __init__(self, problem: Problem, weight: float, edge: float, potential: Potential) -> None:
        super().__init__(problem, weight, edge, potential)
        grid, wraps = self.blur.grid, problem.periodic or problem.psf is not None
        self._system = Laplacian(grid, problem.axes(grid), wraps, self.u.dtype)
        self._inverse = self._system.inverse(
            self.blur.power(), potential.max_curvature * self.stiffness
        )

    def direction(self, slope: Array) -> Array:
        return self._system.filter(slope, self._inverse)


class Multiplicative(Descent):
    """§5 remark 3: freeze ψ, and solve the linear system by conjugate gradients from u."""

    def step(self) -> None:
        _, residual, psi = self.evaluate(self.u)
        direction, size = residual.copy(), dot(residual, residual)
        enough = _CG_REDUCTION * size
        for _ in range(_CG_ITERATIONS):
            product = self.blur.adjoint(self.observe(self.blur.apply(direction)))
            product = (
                product
                + self.stiffness * self.operator.adjoint(psi * self.operator.apply(direction))[0]
            )
            if size <= enough or (curvature := dot(direction, product)) <= 0:
                break
            self.u -= size / curvature * direction
            residual -= size / curvature * product
            size, previous = dot(residual, residual), size
            direction = residual + size / previous * direction


class Nesterov(Descent):
    """Nesterov's scheme of 2005, with the weights (k + 1)/2 on the summed gradients."""

    def step(self) -> None:
        k = self.iterations
        if k == 0:
            self._ahead, self._summed = self.u.copy(), self.u.copy()
        move = self.direction(self.evaluate(self._ahead).gradient)
        self.u = self._ahead - move
        self._summed -= (k + 1) / 2 * move
        self._ahead = (2 * self._summed + (k + 1) * self.u) / (k + 3)


class Momentum(Descent):
    """Denoising by accelerated descent in one kernel. It starts afresh whenever it has climbed."""

    def __init__(self, problem: Problem, weight: float, edge: float, potential: Potential) -> None:
        super().__init__(problem, weight, edge, potential)
        self._ahead = aligned(self.u.shape, self.u.dtype)
        self._fluxes = self.operator.new_components()
        self._since_restart, self._last_energy = 0, np.inf

    def stride(self) -> int:
        return min(max(_LEAST_STRIDE, super().stride()), self.operator.longest_stride())

    def _sweep(self, ahead: Array, extrapolations: Array, sums: Array) -> None:
        operator, real = self.operator, self.operator.dtype.type
        kernel = partial(
            potentials.momentum,
            self.u.reshape(-1),
            ahead.reshape(-1),
            self._fluxes.reshape(-1),
            operator.forward_table,
            operator.adjoint_table,
            self.potential.arguments(operator, self.edge),
            potentials.GradientStep(
                read_only(self.problem.image), real(self.stiffness), real(1 / self.lipschitz)
            ),
            operator.shape,
            sums,
        )
        operator.sweep(kernel, np.repeat(extrapolations, 2).astype(real))

    def advance(self, count: int) -> None:
        if self._since_restart == 0:
            self._ahead[...] = self.u
        run = self._since_restart + 1.0 + np.arange(count)
        self._sweep(self._ahead, run / (run + 3), np.zeros((0, 0)))
        self._since_restart += count
        self.iterations += count

    def measure(self) -> tuple[float, float]:
        sums = np.zeros((3, self.operator.shape.height))
        self._sweep(self.u, np.zeros(1), sums)
        cost, residual, slope = sums.sum(axis=1).tolist()
        energy = self._energy(cost, residual)
        if energy >= self._last_energy:
            self._since_restart = 0
        self._last_energy = energy
        return self._energy_and_error(energy, slope)


class AdditiveMomentum(Additive):
    """With a PSF, plain gradients are too slow, so the additive step is the one accelerated."""

    def stride(self) -> int:
        return max(_LEAST_STRIDE, super().stride())

    def step(self) -> None:
        if self.iterations == 0:
            self._ahead, self._since_restart, self._last_energy = self.u.copy(), 0, np.inf
        energy, slope, _ = self.evaluate(self._ahead)
        self._since_restart = self._since_restart + 1 if energy < self._last_energy else 0
        self._last_energy = energy
        self._ahead -= self.direction(slope)
        self.u -= self._ahead
        self.u *= -self._since_restart / (self._since_restart + 3)
        self.u += self._ahead
        self.u, self._ahead = self._ahead, self.u
