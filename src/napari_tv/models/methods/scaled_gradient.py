"""Deblurring under a wide PSF, by an accelerated gradient method with a step for each voxel.

The blur is that of ``core.haze``, which no Fourier transform diagonalises, so ADMM's exact step is
not available. The unknown u is the light above the image's *even level*: the camera's offset and
the light that is the same everywhere, which no scene need explain. That level is 0 unless the PSF
is hazy. Three sequences are kept, as by Chen, Lan and Ouyang (2014), with θ = 2 / (k + 4) at
iteration k:

    y = (1 − θ) u + θ z
    z ← the proximal step of the penalty from z − (τ / θ) ∇fit(y)
    u ← (1 − θ) u + θ z

For any positive w, the diagonal matrix Kᵀ(c · Kw) / w bounds the Hessian of a fit with the second
derivatives c (De Pierro 1995). τ is its inverse, with w the current light. Bright voxels thus take
long steps, as they do in Richardson and Lucy's method.
"""

from abc import abstractmethod
from functools import partial

import numpy as np
from scipy import ndimage

from napari_tv.core import blas, haze
from napari_tv.core.arrays import Array, aligned_copy
from napari_tv.core.differences import Operator, gradient
from napari_tv.core.kernels import stencils
from napari_tv.core.problem import DRIFT_WINDOW, Drift, Problem, Solver
from napari_tv.models.methods.detail_fit import DetailFit
from napari_tv.models.methods.smooth import Potential
from napari_tv.models.methods.terms import Absolute, Fit, Penalty, Poisson

# Tuned for the fewest iterations on simulated widefield stacks.
_STEP = 1.25  # Of the bound's inverse. Momentum is stable below 4/3.
_LEAST_LIGHT = 0.3  # Of the mean light. It is added to w, so that dark voxels move too.
# Of the bound's numerator for a voxel of mean light inside the frame. It is added to that of every
# voxel, and limits the steps of those that send hardly any light into the frame.
_LEAST_CURVATURE = 0.05
_RESCALING_GROWTH = 1.3  # The steps are renewed whenever the iterations have grown by this factor.
_DUAL_STEP = 1.3  # Of the inverse of the dual problem's curvature.

_HAZY_DRIFT_WINDOW = 0.2
"""Derived: if the energy's excess falls as 1/k³, as it does on widefield stacks, then what is left
of it equals the fall over the last fifth of the run."""


class ScaledGradient(Solver):
    """The part of the iteration that all penalties share. A subclass adds the penalty's step and
    its cost. The error is the energy's drift.

    With ``nonnegative``, and for every Poisson fit, u is kept at 0 or above. The result is then at
    least the even level, which under a hazy PSF is a tighter bound than 0. The penalty's weight
    must be positive, so callers replace a weight of 0 by ``least_weight``.

    Attributes
    ----------
    fields, leading
        u and z. The light is at index 0, and any further fields of the penalty follow it.
    lowest
        The lower bound on the light in z, and so in u.
    """

    budget = 2000
    damping = 1.5
    """The factor in ``_least_bound``. Tuned for the fewest iterations."""

    stride_unit = 8  # Tuned for the least time to the tolerance.

    @blas.serial()
    def __init__(self, problem: Problem, fit: Fit, nonnegative: bool, penalty: Penalty) -> None:
        # ``shared(name, value)`` gives all the tiles of an image the value of one trial run.
        image, shared = problem.image, problem.step_log.shared
        psf = np.ones((1, 1, 1)) if problem.psf is None else problem.psf
        self.problem, self.penalty, self._curvature = problem, penalty, fit.curvature
        self.blur = haze.HazyBlur(image.shape[1:], psf, problem.periodic, image.dtype)
        scene = np.ones(self.blur.scene, bool)
        self.operator: Operator = problem.operator(
            penalty.stencil(problem.axes(scene.shape)), scene
        )
        above = image - fit.background
        self._fit: Fit | DetailFit = fit
        self._even = 0.0
        if is_hazy := haze.is_hazy(psf, problem.periodic):
            # If no pixel is negative, then neither is the even level.
            zero = 0.0 if above.min() >= 0 else None
            self._even = haze.even_light(above, zero=zero, shared=partial(shared, "even light"))
            # A real haze differs from the computed one, so ``DetailFit`` discounts the misfit of
            # local means. An absolute fit is meant for impulse noise, which would spoil the means.
            if not isinstance(fit, Absolute):
                self._fit = DetailFit(fit, psf)
        # A gradient cannot keep a Poisson rate positive where no photon was counted.
        is_bounded = nonnegative or isinstance(fit, Poisson)
        if is_bounded:
            self._even = max(self._even, 0.0)
        self.lowest = image.dtype.type(0 if is_bounded else np.finfo(image.dtype).min)
        light = float(np.abs(above - self._even).mean(dtype=np.float64))
        self._light = shared("light", light or problem.peak)
        self.fields = self.operator.new_fields()
        self.fields[0] = self._light
        self.leading = aligned_copy(self.fields)
        self._prediction = self._predict(self.fields[0])
        self._leading_prediction = self._prediction.copy()
        self._next_rescaling = 0.0
        self._drift = Drift(_HAZY_DRIFT_WINDOW if is_hazy else DRIFT_WINDOW)

    def _predict(self, light: Array) -> Array:
        prediction = self.blur.apply(light)
        prediction += self._even
        return prediction

    def _curvatures(self) -> Array:
        """The diagonal bound ``(Z, Y, X)`` on the fit's Hessian."""
        light = np.abs(self.fields[0])
        light += _LEAST_LIGHT * self._light
        # The fit's ``stiffness`` is c · Kw.
        weighted = self._fit.stiffness(self._prediction, self.blur.apply(light))
        bound = np.maximum(self.blur.adjoint(weighted), 0)
        bound += _LEAST_CURVATURE * self._light * self._curvature
        bound += self._least_bound()
        bound /= light
        return bound.max(axis=0)

    def _least_bound(self) -> float:
        """A term that is added to the bound's numerator, and grows with the iterations.

        Without it z's step τ / θ would grow without limit, and the dual's step, which is inversely
        proportional to that, would vanish. With it τ / θ levels off at about w / weight, where the
        penalty alone would move a voxel by about its own light in one step.
        """
        return self.damping * self.penalty.weight * self.iterations

    def rescale(self, curvatures: Array) -> None:
        """Set ``steps``, which is τ."""
        self.steps = _STEP / curvatures

    @abstractmethod
    def regularise(self, share: float) -> None:
        """Move ``leading``, which has taken the fit's step, by the penalty. ``share`` is θ."""

    @abstractmethod
    def cost(self) -> float:
        """The penalty at ``fields``."""

    @blas.serial()
    def step(self) -> None:
        if self.iterations >= self._next_rescaling:
            self.rescale(self._curvatures())
            self._next_rescaling = _RESCALING_GROWTH * self.iterations
        # θ starts at ½, so that no step can take all the light from a Poisson rate.
        share = 2 / (self.iterations + 4)
        between = self._prediction + share * (self._leading_prediction - self._prediction)
        slope = self._fit.slope(between)
        slope *= 1 / share
        move = self.blur.adjoint(slope)
        move *= self.steps
        self.leading[0] -= move
        del between, slope, move
        self.regularise(share)
        self._leading_prediction = self._predict(self.leading[0])
        approach(self.fields, self.leading, share)
        approach(self._prediction, self._leading_prediction, share)

    @blas.serial()
    def measure(self) -> tuple[float, float]:
        energy = self.cost() + self._fit.energy(self._prediction)
        drift = self._drift(self.iterations, energy)
        return energy, self.problem.relative(drift, energy, self.penalty.weight, self._curvature)

    def solution(self) -> Array:
        return self.fields[0][self.blur.frame] + self._even


def approach(mean: Array, target: Array, share: float) -> None:
    """mean ← (1 − share) · mean + share · target, without a temporary array."""
    mean *= (1 - share) / share
    mean += target
    mean *= share


class ScaledProximal(ScaledGradient):
    """For a convex penalty. Its proximal step is a few projected gradient steps on the dual, from
    where the last iteration left that."""

    dual_iterations = 3
    """In each proximal step. Tuned for the least time."""

    def __init__(self, problem: Problem, fit: Fit, nonnegative: bool, penalty: Penalty) -> None:
        super().__init__(problem, fit, nonnegative, penalty)
        self.dual, self._moved = self.operator.new_components(), self.operator.new_fields()
        # The penalty is weight · Σ|Au + offset|. ``offset`` goes with u and ``leading_offset`` with
        # z. They are the same constant, unless a subclass treats the offset as an unknown too.
        self.offset = self.leading_offset = penalty.offset(self.operator)

    def rescale(self, curvatures: Array) -> None:
        super().rescale(curvatures)
        # A difference must allow for the longest step of the voxels that it reads.
        longest = ndimage.maximum_filter(self.steps, 3, mode="wrap")
        self.dual_steps = _DUAL_STEP / (self.operator.norm_squared() * longest)

    def regularise(self, share: float) -> None:
        operator, real = self.operator, self.operator.dtype.type
        # With the dual p and the penalty's operator A, the two kernels alternate:
        #     descent:  moved ← max(z − (τ / θ) Aᵀp, lowest)
        #     ascent:   p ← Π((p + σ (A·moved + offset)) / (1 + σ · rounding)),  σ = θ · dual_steps
        # Π projects onto the balls whose radius is the weight, which ``norms`` describes, and
        # ``rounding`` turns the norm into Huber's function. A last descent gives the new z.
        norms = self.penalty.arguments(operator, self.leading_offset, self.penalty.weight)
        descent = operator.adjoint_table, self.steps.reshape(-1), real(1 / share), self.lowest
        rounding = real(self.penalty.huber / self.penalty.weight)
        ascent = operator.forward_table, norms, self.dual_steps.reshape(-1), real(share), rounding
        for _ in range(self.dual_iterations):
            operator.each_row(
                stencils.scaled_descent, self._moved, self.leading, self.dual, *descent
            )
            operator.each_row(stencils.scaled_ascent, self._moved, self.dual, *ascent)
        operator.each_row(stencils.scaled_descent, self.leading, self.leading, self.dual, *descent)

    def cost(self) -> float:
        return self.penalty.measure(self.operator, self.offset, self.fields, self.dual)[0]


class ScaledSmooth(ScaledGradient):
    """For a differentiable potential, whose gradient and curvature are added to the fit's."""

    def __init__(
        self, problem: Problem, fit: Fit, weight: float, edge: float, potential: Potential
    ) -> None:
        # A widefield PSF passes no frequencies in a cone round the axial one, the "missing cone".
        # A potential that is not convex lets those grow without limit, unless the light is bounded
        # below. An image with any negative pixel may be signed, and so it gets no such bound.
        nonnegative = problem.step_log.shared("is nonnegative", float(problem.image.min() >= 0))
        super().__init__(problem, fit, bool(nonnegative), Penalty(gradient, weight))
        self._edge, self._potential, self._flux_weight = edge, potential, weight / edge
        self._last = self.leading[0].copy()

    def rescale(self, curvatures: Array) -> None:
        own = self._potential.max_curvature * self._flux_weight * self.operator.norm_squared()
        super().rescale(curvatures + own)

    def regularise(self, share: float) -> None:
        approach(self._last, self.fields[0], 1 - share)  # It held z, and is now y.
        flux = self._potential.flux(self.operator, self._last, self._edge).field
        self.leading[0] -= self._flux_weight / share * self.steps * self.operator.adjoint(flux)[0]
        self._last[...] = np.maximum(self.leading[0], self.lowest, out=self.leading[0])

    def cost(self) -> float:
        total = self._potential.flux(self.operator, self.fields[0], self._edge).cost
        return self.penalty.weight * self._edge * total
