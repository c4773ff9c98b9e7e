"""Adaptive's stages as the steps of a ``Solver``, so that they can be shown and cancelled.

``denoising``, ``deblurring`` and ``hazy`` each yield a sequence of ever better estimates. This
module picks one of them, takes one estimate in each step, and converts to and from their units.
Adaptive minimises nothing. In place of an energy it reports the mean square of the residual, and in
place of an error the relative change that the latest stage made, or 0 after the final one.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_tv.core import blas, threads
from napari_tv.core.arrays import Array
from napari_tv.core.haze import is_hazy
from napari_tv.core.problem import Problem, Solver, unfinished
from napari_tv.models.adaptive import deblurring, denoising, hazy
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.models.significance.constraint import significant_part
from napari_tv.noise.model import Noise

_BEFORE_CONSTRAINT = 0.9
"""Measured: about the fraction of the time that passes before a constraint that is appended."""
_ROW_STEP = 8
"""Chosen: the change is only shown in the plot, so every so many rows are enough to measure it."""


class Settings(NamedTuple):
    """The ``noise`` and the pilot's ``weight``, with the strength in them; and how far a periodic
    image must be repeated."""

    noise: Noise
    weight: float
    wrap_margin: int


def _unwrapped(scaled: Scaled, margin: int) -> tuple[Scaled, Any]:
    """A periodic problem as an open one that repeats for ``margin`` pixels; and its frame."""
    problem = scaled.problem
    sides = problem.image.shape[1:]
    margins = [margin if n > 1 else 0 for n in sides]
    margins[0] //= 4  # Slabs reach less far.
    padding = [(m, m) for m in margins]
    image = np.pad(problem.image, [(0, 0), *padding], "wrap")
    valid, relative_variance = (
        None if planes is None else np.pad(planes, padding, "wrap")
        for planes in (problem.valid, scaled.relative_variance)
    )
    frame = (..., *(slice(m, m + n) for m, n in zip(margins, sides, strict=True)))
    problem = replace(problem, image=image, valid=valid, periodic=False)
    return replace(scaled, problem=problem, relative_variance=relative_variance), frame


def _mean_square(first: Array, second: Array, seen: Array | None = None) -> float:
    """The mean square of the difference, over the pixels in the mask ``seen``."""

    def summed(rows: slice) -> float:
        steps = first[..., rows, :] - second[..., rows, :]
        steps = (steps if seen is None else steps * seen[:, rows]).ravel()
        return float(steps @ steps)

    count = first.size if seen is None else len(first) * np.count_nonzero(seen)
    return sum(map(summed, threads.bands(first.shape))) / max(int(count), 1)


def _before_constraint(stage: Stage) -> Stage:
    return stage._replace(progress=stage.progress * _BEFORE_CONSTRAINT)


def _stages(scaled: Scaled) -> Iterator[Stage]:
    if scaled.problem.psf is None:
        yield from denoising.stages(scaled)
        return
    method = hazy if is_hazy(scaled.problem.psf, scaled.problem.periodic) else deblurring
    for stage in method.stages(scaled):
        yield _before_constraint(stage)
    added = significant_part(scaled.residual(stage.prediction), counts_result=False)
    yield Stage(stage.image + added, stage.prediction)


def _against_frame(stages: Iterator[Stage], recorded: Scaled, frame: Any) -> Iterator[Stage]:
    """The stages of a mean of frames, and then what is significant in the one frame alone."""
    for stage in stages:
        yield _before_constraint(stage)
    image = stage.image.copy()
    image[frame] += significant_part(
        recorded.residual(stage.prediction[frame]), counts_result=False
    )
    yield Stage(image, stage.prediction)


class Stages(Solver):
    """For a mean of frames, ``relative_variance`` is the fraction of the noise's variance left at
    each pixel."""

    def __init__(
        self, problem: Problem, settings: Settings, relative_variance: Array | None = None
    ) -> None:
        self._dtype, self._tol = problem.image.dtype, problem.tol
        self._frame: Any = ...
        scaled = Scaled.of(problem, settings.noise, settings.weight, relative_variance)
        if problem.periodic and problem.psf is None:
            scaled, self._frame = _unwrapped(scaled, settings.wrap_margin)
        self._scaled = scaled
        self._recorded = scaled.problem.image[self._frame]
        self._frame_variance = 1.0
        self._seen = problem.valid
        self._stages = _stages(scaled)
        self._is_nonnegative = problem.psf is not None and scaled.zero is not None
        self._stage = Stage(scaled.problem.image, scaled.problem.image)
        self._change = 1.0

    def stride(self) -> int:
        return 1

    @blas.serial()
    def step(self) -> None:
        before, self._stage = self._stage, next(self._stages, self._stage)
        self.share_done = self._stage.progress
        if self._stage.progress == 1:
            self._change = 0.0
            return
        now, earlier, data = (
            image[..., ::_ROW_STEP, :]
            for image in (self._stage.image, before.image, self._scaled.problem.image)
        )
        moved = _mean_square(now, earlier)
        change = (moved / (_mean_square(now, data) or moved or 1)) ** 0.5
        self._change = unfinished(change, self._tol)

    def hold_to(self, frame: Problem, noise: Noise) -> None:
        """For a mean of frames: let the history and the constraint also refer to the one recorded
        ``frame``, which has this noise."""
        averaged = self._scaled.noise
        self._frame_variance = (noise.sigma / averaged.sigma) ** 2
        self._recorded = ((frame.image - averaged.mean) / averaged.sigma).astype(np.float32)
        recorded = Scaled.of(frame, replace(averaged, rows=noise.rows, columns=noise.columns), 0.0)
        recorded = replace(
            recorded,
            relative_variance=np.full(frame.image.shape[1:], self._frame_variance, np.float32),
        )
        self._stages = _against_frame(self._stages, recorded, self._frame)

    @blas.serial()
    def measure(self) -> tuple[float, float]:
        misfit = _mean_square(self._stage.prediction[self._frame], self._recorded, self._seen)
        return misfit / self._frame_variance, self._change

    def solution(self) -> Array:
        noise = self._scaled.noise
        image = np.multiply(self._stage.image[self._frame], noise.sigma, dtype=self._dtype)
        image += noise.mean
        return np.maximum(image, 0, out=image) if self._is_nonnegative else image
