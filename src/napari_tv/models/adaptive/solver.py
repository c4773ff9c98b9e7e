"""Adaptive's stages as the steps of a solver."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tv.core import blas
from napari_tv.core.arrays import Array, dot
from napari_tv.core.haze import is_hazy
from napari_tv.core.problem import Problem, Solver
from napari_tv.models.adaptive import deblurring, denoising, hazy
from napari_tv.models.adaptive.scaled import Scaled, Stage
from napari_tv.noise.model import Noise

_UNFINISHED = 4
"""The error stays this many times the tolerance or more, so that none cuts the stages short."""


def _unwrapped(problem: Problem, margin: int) -> tuple[Problem, Any]:
    """A periodic problem as an open one that repeats for ``margin`` pixels; and its frame."""
    sides = problem.image.shape[1:]
    margins = [margin if n > 1 else 0 for n in sides]
    margins[0] //= 4  # Slabs reach less far.
    padding = [(m, m) for m in margins]
    image = np.pad(problem.image, [(0, 0), *padding], "wrap")
    valid = None if problem.valid is None else np.pad(problem.valid, padding, "wrap")
    frame = (..., *(slice(m, m + n) for m, n in zip(margins, sides, strict=True)))
    return replace(problem, image=image, valid=valid, periodic=False), frame


def _stages(scaled: Scaled) -> Iterator[Stage]:
    if scaled.problem.psf is None:
        return denoising.stages(scaled)
    if is_hazy(scaled.problem.psf, scaled.problem.periodic):
        return hazy.stages(scaled)
    return deblurring.stages(scaled)


class Stages(Solver):
    def __init__(self, problem: Problem, noise: Noise, weight: float, wrap_margin: int) -> None:
        self._dtype, self._tol = problem.image.dtype, problem.tol
        self._frame: Any = ...
        if problem.periodic and problem.psf is None:
            problem, self._frame = _unwrapped(problem, wrap_margin)
        self._scaled = scaled = Scaled.of(problem, noise, weight)
        self._stages = _stages(scaled)
        self._is_light = problem.psf is not None and scaled.zero is not None
        self._stage = Stage(scaled.problem.image, scaled.problem.image)
        self._change = 1.0

    def stride(self) -> int:
        return 1

    @blas.serial()
    def step(self) -> None:
        before, self._stage = self._stage, next(self._stages, self._stage)
        if self._stage is before:
            self._change = 0.0
            return
        self.share_done = self._stage.share
        moved = self._stage.image - before.image
        removed = self._stage.image - self._scaled.problem.image
        change = (dot(moved, moved) / (dot(removed, removed) or 1)) ** 0.5
        self._change = max(change, _UNFINISHED * self._tol, 1e-9)

    def measure(self) -> tuple[float, float]:
        squares = np.square(self._stage.prediction - self._scaled.problem.image)
        return float(np.mean(squares, dtype=np.float64, where=self._scaled.seen)), self._change

    def solution(self) -> Array:
        noise = self._scaled.noise
        image = self._stage.image[self._frame].astype(self._dtype) * noise.sigma + noise.mean
        return np.maximum(image, 0, out=image) if self._is_light else image
