"""The default model: packet dictionaries for texture and total variation for edges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_tv.core.arrays import Array, dot
from napari_tv.core.blur import wrap_psf
from napari_tv.core.kernels import sliding
from napari_tv.core.problem import Finished, Problem, Solver
from napari_tv.models.base import Model, is_flat
from napari_tv.models.parameters import Level, parameter
from napari_tv.models.penalised import deblurring
from napari_tv.models.rof import ROF
from napari_tv.models.statistics import ImageStatistics
from napari_tv.noise.model import Noise

# How coefficients are weighted (see ``sliding.shrink``). The first rule is nearly a hard
# threshold, for a rough pilot; the second is nearly Wiener's, for a good one.
_SELECT = sliding.Rule(own=0.1, pilot=0.48, linear=0.0, quartic=4.0)
_WIENER = sliding.Rule(own=0.0, pilot=0.9, linear=0.7, quartic=0.0)


@dataclass(frozen=True)
class Adaptive(Model):
    """Restore under the image's own noise model, with nothing to set.

    Total variation gives a pilot. Guided by it, coefficients are shrunk twice in translation-
    invariant packet bases of several sizes, each band against its own share of the noise, and a
    light total variation ends. With a PSF the pilot is deblurred, and what it leaves unexplained
    is inverted and shrunk in the same way. The mean intensity is kept.

    No energy is minimised. The history holds the residual's mean square, in units of the noise's
    variance, and the relative change of each stage, which is 0 once the last is done.
    """

    strength: float = parameter(
        1.0, "Multiplies the noise level. Above 1 is smoother, below 1 keeps more grain."
    )
    noise: Noise | tuple[Noise, ...] | None = parameter(
        None,
        "The noise model. It is estimated from the image unless you set it.",
        kind=Noise,
        kw_only=True,
    )
    pilot_weight: Level = parameter(
        None,
        "The ROF weight of the first estimate, at strength 1.",
        intensity=True,
        kw_only=True,
        rare=True,
    )

    title = "Restore: automatic"

    def guess(self, statistics: ImageStatistics) -> dict[str, Any]:
        share = 2.4 if statistics.psf_norm is None else 1.0
        return {"noise": statistics.noise, "pilot_weight": share * statistics.weight()}

    def refined(self) -> str | None:
        return None

    def coarsened(self, factor: float) -> "Adaptive":
        return replace(self, strength=self.strength / factor)

    def reach(self, contrast: float) -> float:
        return 32 + 100 * self.strength * float(np.max(self.pilot_weight or 0)) / contrast

    def copies(self, axes: int, blurred: bool) -> float:
        return 28 + 2 * axes if blurred else 14

    def solve(self, problem: Problem) -> Solver:
        assert isinstance(self.noise, Noise) and isinstance(self.pilot_weight, float)
        noise, weight = self.noise.scaled(self.strength), self.pilot_weight * self.strength
        if is_flat(problem) or (noise.sigma <= 1e-7 * problem.peak and problem.psf is None):
            return Finished(problem.image)
        if noise.sigma == 0:
            return ROF(weight).solve(problem)
        return _Stages(problem, noise, weight / noise.sigma)


def _blocks(shape: Sequence[int], scales: Sequence[float]) -> list[list[Array]]:
    """Cosine packets of three sizes, shorter along axes that are coarsely sampled or short.
    Along the samples, the cosine basis is luminance and two colour differences."""
    sizes = [(1, 16, 16), (1, 8, 8), (1, 4, 4)]
    if shape[1] > 1:
        sizes = [(1, 16, 16), (4, 8, 8), (4, 4, 4)]
    bases = []
    for block in sizes:
        fitted = [
            min(n, math.ceil(size * max(s, 0.5)))
            for size, n, s in zip(block, shape[1:], scales, strict=True)
        ]
        bases.append([sliding.cosine(n) for n in (shape[0], *fitted)])
    return bases


class _Stages(Solver):
    """Works in units of the noise level, about the noise's reference intensity."""

    def __init__(self, problem: Problem, noise: Noise, weight: float) -> None:
        self._noise, self._weight, self._dtype = noise, weight, problem.image.dtype
        data = ((problem.image - noise.mean) / noise.sigma).astype(np.float32)
        self._problem = replace(problem, image=data, peak=float(np.abs(data).max()), tol=2e-3)
        self._seen = True if problem.valid is None else problem.valid
        self._stages = self._denoise() if problem.psf is None else self._deblur()
        self._image = self._prediction = data
        self._change, self._tol = 1.0, problem.tol

    def _variance(self, signal: Array) -> Array:
        return (
            self._noise.variance(signal * self._noise.sigma + self._noise.mean)
            / self._noise.sigma**2
        )

    def _smooth(self, image: Array, weight: float) -> Array:
        """ROF after Anscombe's transform, which makes the noise as strong everywhere."""
        slope = self._noise.gain / self._noise.sigma
        # Below ``knee`` there is less than half a photon, and the transform goes on straight.
        knee = max(0.6 * slope, 0.1)
        if slope > 1e-3:
            variance = 1 + slope * image
            image = (
                np.where(variance > knee**2, 2 * np.sqrt(np.abs(variance)), knee + variance / knee)
                / slope
            )
        solver = ROF(weight).solve(replace(self._problem, image=image, psf=None))
        solver.advance(solver.stride() and (48 if weight > 0.5 else 12))
        image = solver.solution()
        if slope > 1e-3:
            root = image * slope / 2
            image = (np.where(root > knee, root**2, knee * (2 * root - knee)) - 1) / slope
        return image

    def _powers(
        self, bases: Sequence[Sequence[Array]], transfer: Array | None = None
    ) -> list[Array]:
        """The noise's variance in each band, after a filter with the power ``transfer``."""
        samples, colour = len(self._problem.image), self._noise.colour
        colours = np.maximum([1 + (samples - 1) * colour] + [1 - colour] * (samples - 1), 0.02)
        powers = []
        for basis in bases:
            power = np.ones((1, 1, 1)) if transfer is None else transfer
            for axis, matrix in enumerate(basis[1:]):
                size = 64 if transfer is None else transfer.shape[axis]
                angles = 2 * np.pi * fft.fftfreq(size)
                response = (
                    np.abs(matrix @ np.exp(1j * np.outer(np.arange(len(matrix)), angles))) ** 2
                )
                if size > 1:
                    response *= self._noise.spectrum(axis, angles) / size
                if transfer is None:
                    response = response.sum(axis=1, keepdims=True)
                power = np.moveaxis(np.tensordot(response, power, (1, axis)), 0, axis)
            # Real noise is absent from no band, and what a band lets through shows as ripples.
            least = 0.2 if transfer is None else 0.15 * power.max()
            powers.append(np.multiply.outer(colours, np.maximum(power, least)))
        return powers

    def _keep_mean(self, image: Array, prediction: Array) -> Array:
        """Shrinkage and the transform move the mean slightly. The loss is given back near where it
        arose, so that the mean of any large region is right, whatever lies far away."""
        missing = (self._problem.image - prediction) * self._seen
        mode = "wrap" if self._problem.periodic else "reflect"
        for _ in range(2):
            missing = ndimage.uniform_filter(missing, (1, 9, 33, 33), mode=mode)
        return image + missing

    def _denoise(self) -> Iterator[tuple[Array, Array]]:
        problem = self._problem
        data, bases = problem.image, _blocks(problem.image.shape, problem.scales)
        powers = self._powers(bases)
        rough = self._smooth(data, self._weight)
        yield rough, rough
        variance = self._variance(ndimage.uniform_filter(data, (1, 1, 5, 5))).mean(axis=0)
        pilot = sliding.shrink(data, rough, variance, bases, powers, _SELECT, problem.periodic)
        yield pilot, pilot
        pilot = pilot + 0.2 * (rough - pilot)
        variance = self._variance(pilot).mean(axis=0)
        image = sliding.shrink(data, pilot, variance, bases, powers, _WIENER, problem.periodic)
        yield image, image
        image = self._smooth(image, 0.04 * self._weight)
        image = self._keep_mean(image, image)
        yield image, image

    def _deblur(self) -> Iterator[tuple[Array, Array]]:
        problem, slope = self._problem, self._noise.gain / self._noise.sigma
        assert problem.psf is not None
        # Where the noise grows with the signal, the data are photon counts above some floor.
        counted = slope > 0.02
        floor = (
            problem.step_log.shared("floor", min(-1 / slope, float(problem.image.min())))
            if counted
            else 0.0
        )
        model, weight = ROF(), self._weight
        if counted:
            model, weight = ROF(data_term="poisson", nonnegative=True), weight / -floor
        counts = np.maximum(problem.image - floor, 0) if counted else problem.image
        pilot = replace(problem, image=counts)
        solver = deblurring(pilot, model.penalty(weight), model.fit(pilot), model.nonnegative)
        blur, error = solver.blur, 1.0
        while error > problem.tol and solver.iterations < 200:
            solver.advance(solver.stride())
            error = problem.step_log.shared("pilot error", solver.measure()[1])
            scene = solver.fields[0] + floor
            yield scene[blur.frame], blur.apply(scene)
        del solver
        rough = scene

        bases = _blocks(scene[blur.window].shape, problem.scales)
        damping = 0.06 * self._weight
        power = np.abs(fft.fftn(wrap_psf(problem.psf, blur.grid))) ** 2
        powers = self._powers(bases, power / (power + damping) ** 2)
        # The inverse rings far, and must not reach round the grid to the opposite edge.
        wide = problem.blur(room=6 if problem.psf.shape[0] == 1 else 2)
        inverse = 1 / (wide.power() + damping)
        prediction = blur.apply(scene)
        for stage in range(3):
            noisy = wide.adjoint((problem.image - prediction) * self._seen, inverse)[blur.window]
            noisy = noisy + scene[blur.window]
            # The pilot's own errors come back through the inverse too, and count as more noise.
            variance = blur.extend(self._variance(prediction)).mean(axis=0) * 1.5
            rule = _WIENER if stage else _SELECT
            guide = scene + 0.25 * (rough - scene)
            guide, variance = guide[blur.window], variance[blur.window]
            scene = blur.embed(
                sliding.shrink(noisy, guide, variance, bases, powers, rule, problem.periodic)
            )
            if counted:
                np.maximum(scene, floor, out=scene)
            prediction = blur.apply(scene)
            yield scene[blur.frame], prediction
        yield self._keep_mean(scene[blur.frame], prediction), prediction

    def stride(self) -> int:
        return 1

    def step(self) -> None:
        before = self._image
        self._image, self._prediction = next(self._stages, (before, self._prediction))
        moved, removed = self._image - before, self._image - self._problem.image
        self._change = (dot(moved, moved) / (dot(removed, removed) or 1)) ** 0.5
        if self._image is not before:  # No tolerance may cut the stages short.
            self._change = max(self._change, 4 * self._tol, 1e-9)

    def measure(self) -> tuple[float, float]:
        return float(
            np.mean(
                np.square(self._prediction - self._problem.image),
                dtype=np.float64,
                where=self._seen,
            )
        ), self._change

    def solution(self) -> Array:
        return self._image.astype(self._dtype) * self._noise.sigma + self._noise.mean
