"""Filling in a model's automatic parameters, once for a whole series and channel by channel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.models.base import Model
from napari_tv.models.statistics import ImageStatistics
from napari_tv.noise.estimate import estimate
from napari_tv.noise.model import Noise
from napari_tv.pipeline import sampling
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.setup import Setup
from napari_tv.pipeline.stopping import converge

_PATCHES = 24
_PATCH = 40 * 40
_RIM = 2
_PROBE = 0.25
_STEP = 1.5


class DataSample:
    """A sample of a data set, which may be lazy, and its noise: read once, when first needed."""

    def __init__(self, array: Any, layout: Layout) -> None:
        self.array, self.layout = array, layout
        self._channels: dict[int, tuple[Array, Noise]] = {}

    def _look(self, channel: int) -> tuple[Array, Noise]:
        if channel not in self._channels:
            images = sampling.crops(self.array, self.layout, channel)
            found = estimate(images, len(self.layout.spatial))
            self._channels[channel] = _patches(images), found
        return self._channels[channel]

    def noise(self, channel: int) -> Noise:
        return self._look(channel)[1]

    def contrast(self) -> float:
        """The smallest range of values of any channel that has one."""
        samples = [self._look(channel)[0] for channel in range(self.layout.length("C"))]
        return min(filter(None, (float(np.ptp(s)) for s in samples if s.size)), default=math.inf)

    def resolve(self, setup: Setup) -> Model:
        """The recipe's model with nothing left to choose."""
        model = setup.recipe.model
        names = model.unset()
        if not names:
            return model
        chosen = [
            _choose(*self._look(channel), model.for_channel(channel), setup)
            for channel in range(self.layout.length("C"))
        ]
        values = {name: tuple(getattr(own, name) for own in chosen) for name in names}
        return replace(model, **{k: v if len(v) > 1 else v[0] for k, v in values.items()})


def _choose(patches: Array, noise: Noise, model: Model, setup: Setup) -> Model:
    given = getattr(model, "noise", None)
    noise = given or noise
    if setup.psf is not None and patches.size and not given:
        # Deblurring needs some regularisation, however clean the image is.
        noise = replace(noise, sigma=max(noise.sigma, 1e-4 * float(np.ptp(patches))))
    names, guesses = model.unset(), model.guess(_statistics(patches, noise, setup))
    model = replace(model, **{name: guesses[name] for name in names})
    name = model.refined()
    if name in names and getattr(model, name) and setup.psf is None and patches.size >= 256:
        return _least_risk(patches, model, name, noise, setup)
    return model


def _patches(images: Sequence[Array]) -> Array:
    """Small pieces ``(count, S, Z, Y, X)`` from all over the images, without missing pixels."""
    shape = images[0].shape[1:]
    sides = sampling.box(shape, _PATCH * (4 if min(shape) > 1 else 1), 8)
    count = math.ceil(
        min(4 * _PATCHES / len(images), 1.5 * math.prod(shape) / math.prod(sides) - 1)
    )
    corners = sampling.spread(count, np.subtract(shape, sides) + 1)
    pieces = [sliding_window_view(image, sides, (1, 2, 3))[:, *corners.T] for image in images]
    patches = np.concatenate(pieces, axis=1).swapaxes(0, 1).astype(np.float64)
    finite = np.isfinite(patches)
    complete = finite.all(axis=(1, 2, 3, 4))
    if complete.sum() * 4 > len(patches) or not finite.any():
        return patches[complete]
    nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
    return patches[tuple(nearest)][finite.mean(axis=(1, 2, 3, 4)) >= finite.mean()]


def _statistics(patches: Array, noise: Noise, setup: Setup) -> ImageStatistics:
    layout = setup.layout
    sides = (1, 1, 1, *(layout.shape[axis] for axis in layout.spatial))[-3:]
    detail = 0.0
    if patches.size:
        smooth = ndimage.uniform_filter(patches, (1, 1, 1, 3, 3))
        long_axes = [axis for axis in (3, 4) if patches.shape[axis] > 4]
        steps = [np.moveaxis(smooth, axis, 0) for axis in long_axes]
        detail = float(np.mean([np.abs(s[4:] - s[:-4]).mean() / 4 for s in steps] or 0))
    return ImageStatistics(
        noise=noise,
        detail=detail,
        brightness=float(patches.mean()) if patches.size else 0.0,
        peak=float(np.abs(patches).max(initial=0)),
        psf_norm=None if setup.psf is None else float(np.linalg.norm(setup.psf)),
        scales=tuple(scale for scale, side in zip(setup.scales, sides, strict=True) if side > 1),
        samples=layout.colours,
        size=layout.pixels,
    )


def _least_risk(patches: Array, model: Model, name: str, noise: Noise, setup: Setup) -> Model:
    """Minimise Stein's estimate of the squared error, with one random probe for the divergence.

    Patches are drawn in proportion to their contrast and weighted back, since a few bright objects
    can hold most of an image's error.
    """
    contrast = patches.std(axis=(1, 2, 3, 4))
    order = np.argsort(contrast, kind="stable")
    chance = np.cumsum(contrast[order]) / (contrast.sum() or 1)
    count = min(len(patches), max(6, _PATCHES * _PATCH // patches[0, 0].size))
    picked = order[
        np.minimum(np.searchsorted(chance, (np.arange(count) + 0.5) / count), len(order) - 1)
    ]
    if not contrast[picked].all():
        return model
    inside: Array = np.zeros(patches.shape[2:])
    inside[tuple(slice(_RIM, -_RIM) if n > 6 * _RIM else slice(None) for n in inside.shape)] = 1
    weights = np.concatenate([inside / contrast[k] for k in picked], axis=-1)
    data = np.concatenate(list(patches[picked]), axis=-1)

    probe = noise.sample(data.shape, np.random.default_rng(0))
    local = ndimage.uniform_filter(data, (1, 1, 3, 3))
    probe *= np.sqrt(noise.variance(local))
    nudged = data + _PROBE * probe
    if getattr(model, "data_term", None) == "poisson":
        nudged = np.maximum(nudged, 0)
    problems = [
        replace(setup.problem(image.astype(setup.dtype)), periodic=False, tol=2e-3)
        for image in (data, nudged)
    ]
    fast = replace(model, solver="auto") if "solver" in model.parameters() else model  # type: ignore[call-arg]
    shift = getattr(model, "background", 0.0)

    def risk(steps: int) -> float:
        trial = fast.rescaled({name: _STEP**steps})

        def solve(problem: Any) -> Array:
            solver = trial.solve(problem)
            for _ in converge(solver, problem.tol, 200):
                pass
            return solver.solution()

        plain, moved = threads.run(solve, problems)
        terms = np.square(plain + shift - data) + (2 / _PROBE) * probe * (moved - plain)
        return float(np.sum(terms * weights))

    risks = {steps: risk(steps) for steps in (-1, 0, 1)}
    while (best := min(risks, key=risks.__getitem__)) in (min(risks), max(risks)):
        if not -8 < best < 5:
            return model.rescaled({name: _STEP**best})
        beyond = best + (1 if best > 0 else -1)
        risks[beyond] = risk(beyond)
    below, at, above = (risks[best + k] for k in (-1, 0, 1))
    vertex = best + 0.5 * (below - above) / ((below - 2 * at + above) or 1)
    return model.rescaled({name: _STEP**vertex})
