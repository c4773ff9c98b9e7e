"""A problem in units of its noise, which is what all the stages work on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_tv.core import fitted, threads
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.significance.residual import Residual
from napari_tv.noise import stripes
from napari_tv.noise.model import Noise

_PILOT_TOL = 2e-3
"""Chosen: a pilot need not be exact."""


class Stage(NamedTuple):
    """An estimate u, its prediction Ku of the data, and the fraction of the time that has
    passed, which is 1 for the final stage alone."""

    image: Array
    prediction: Array
    progress: float = 1.0


@dataclass(frozen=True)
class Scaled:
    """Intensities x have become (x − noise.mean) / noise.sigma, so the noise level is about 1.

    Attributes
    ----------
    problem
        With the image in those units, in float32, and without stripes.
    noise
        In the original units.
    weight
        The pilot's ROF weight.
    zero
        The original intensity 0, if the image is nowhere below it.
    relative_variance
        ``(Z, Y, X)``: the fraction of the noise's variance that is left, in a mean of frames.
    """

    problem: Problem
    noise: Noise
    weight: float
    zero: float | None
    relative_variance: Array | None = None

    @classmethod
    def of(
        cls, problem: Problem, noise: Noise, weight: float, relative_variance: Array | None = None
    ) -> "Scaled":
        data = problem.image - noise.mean
        data /= noise.sigma
        data = data.astype(np.float32, copy=False)
        data = stripes.removed(data, noise.rows / noise.sigma, noise.columns / noise.sigma)
        scaled = replace(
            problem, image=data, peak=float(max(data.max(), -data.min())), tol=_PILOT_TOL
        )
        zero = -noise.mean / noise.sigma if problem.image.min() >= 0 else None
        return cls(scaled, noise, weight / noise.sigma, zero, relative_variance)

    @property
    def slope(self) -> float:
        """The variance is 1 + slope · intensity."""
        return self.noise.gain / self.noise.sigma

    @property
    def seen(self) -> Array | bool:
        """The mask of valid pixels, as a factor."""
        return True if self.problem.valid is None else self.problem.valid

    def variance(self, signal: Array) -> Array:
        """The noise variance ``(Z, Y, X)`` that the filter assumes, at the intensities
        ``signal``."""
        noise, out = self.noise.in_sigmas(), np.empty(signal.shape[1:], np.float32)

        def fill(rows: slice) -> None:
            relative_variance = (
                1.0 if self.relative_variance is None else self.relative_variance[:, rows]
            )
            out[:, rows] = noise.variance_with_tail(
                signal[:, :, rows].mean(axis=0), relative_variance
            )

        threads.run(fill, threads.bands(out.shape))
        if len(signal) > 1 and not noise.is_white:
            out *= fitted.PROCESSED_COLOUR
        return out

    def residual(self, prediction: Array) -> Residual:
        return Residual(
            data=self.problem.image,
            prediction=prediction,
            noise=self.noise.in_sigmas(),
            scales=self.problem.scales,
            psf=self.problem.psf,
            valid=self.problem.valid,
            relative_variance=self.relative_variance,
        )

    def shared_intensity(self, name: str, value: float) -> float:
        """An intensity that all tiles must agree on: the one that their trial run recorded under
        this name, or ``value`` if the image is restored whole."""
        sigma, mean = self.noise.sigma, self.noise.mean
        return (self.problem.step_log.shared(name, value * sigma + mean) - mean) / sigma
