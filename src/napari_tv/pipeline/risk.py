"""Choosing a parameter by Stein's estimate of the squared error, with one random probe for the
divergence (Ramani, Blu and Unser 2008)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.core.problem import Problem
from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.pipeline.setup import Setup
from napari_tv.pipeline.stopping import converge

# Chosen for a choice within a few percent of the best error, in about the time of one run.
_PIXELS = 24 * 40 * 40
_LEAST_PATCHES = 6
_RIM = 2  # Pixels at a patch's edge, which its neighbour in the mosaic disturbs.
_LEAST_SIDE_WITH_RIM = 6 * _RIM
_PROBE = 0.25  # In units of the noise.
_TOL = 2e-3
_MAX_ITER = 200
_RATIO = 1.5  # Between the values that are tried.
_LOWEST_POWER, _HIGHEST_POWER = -8, 5  # Of that ratio.


def _mosaic(patches: Array) -> tuple[Array, Array] | None:
    """Some patches side by side, and each pixel's weight in the risk. None if any is blank.

    Patches are drawn in proportion to their contrast and weighted back, since a few bright objects
    can hold most of an image's error.
    """
    contrast = patches.std(axis=(1, 2, 3, 4))
    order = np.argsort(contrast, kind="stable")
    chance = np.cumsum(contrast[order]) / (contrast.sum() or 1)
    count = min(len(patches), max(_LEAST_PATCHES, _PIXELS // patches[0, 0].size))
    ranks = np.searchsorted(chance, (np.arange(count) + 0.5) / count)
    picked = order[np.minimum(ranks, len(order) - 1)]
    if not contrast[picked].all():
        return None
    inside: Array = np.zeros(patches.shape[2:])
    core = [slice(_RIM, -_RIM) if n > _LEAST_SIDE_WITH_RIM else slice(None) for n in inside.shape]
    inside[tuple(core)] = 1
    weights = np.concatenate([inside / contrast[k] for k in picked], axis=-1)
    return np.concatenate(list(patches[picked]), axis=-1), weights


def _solution(model: Model, problem: Problem) -> Array:
    solver = model.solve(problem)
    for _ in converge(solver, problem.tol, _MAX_ITER):
        pass
    return solver.solution()


def _best_power(risk: Callable[[int], float]) -> float:
    """Walk downhill from 0 until the least risk is bracketed, then fit a parabola."""
    risks = {power: risk(power) for power in (-1, 0, 1)}
    while (best := min(risks, key=risks.__getitem__)) in (min(risks), max(risks)):
        if not _LOWEST_POWER < best < _HIGHEST_POWER:
            return best
        beyond = best + 1 if best > 0 else best - 1
        risks[beyond] = risk(beyond)
    below, at, above = (risks[best + k] for k in (-1, 0, 1))
    return best + 0.5 * (below - above) / ((below - 2 * at + above) or 1)


def least_risk(patches: Array, model: Model, name: str, noise: Noise, setup: Setup) -> Model:
    """The model with its field ``name`` at the value that restores these patches best."""
    if (mosaic := _mosaic(patches)) is None:
        return model
    data, weights = mosaic
    rng = np.random.default_rng(0)
    probe = noise.sample(data.shape, rng)
    probe *= np.sqrt(noise.variance_with_tail(ndimage.uniform_filter(data, (1, 1, 3, 3))))
    probe += noise.rows * rng.standard_normal((*data.shape[1:3], 1))
    probe += noise.columns * rng.standard_normal((data.shape[1], 1, data.shape[3]))
    nudged = data + _PROBE * probe
    if getattr(model, "data_term", None) == "poisson":
        nudged = np.maximum(nudged, 0)
    problems = [
        replace(setup.problem(image.astype(setup.dtype)), periodic=False, tol=_TOL)
        for image in (data, nudged)
    ]
    fast = replace(model, solver="auto") if "solver" in model.parameters() else model  # type: ignore[call-arg]
    background = getattr(model, "background", 0.0)

    def risk(power: int) -> float:
        trial = fast.rescaled({name: _RATIO**power})
        plain, moved = threads.run(lambda problem: _solution(trial, problem), problems)
        terms = np.square(plain + background - data) + (2 / _PROBE) * probe * (moved - plain)
        return float(np.sum(terms * weights))

    return model.rescaled({name: _RATIO ** _best_power(risk)})
