"""Solving only what is on screen: the live preview, and the sweep of one parameter."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.run import Run
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer import contrast, region, source
from napari_tv.viewer.assess import Outcome
from napari_tv.viewer.layers import Writer
from napari_tv.viewer.task import Action, Task

_INTERVAL = 0.1
"""Seconds between pictures. Chosen."""
_SWEEP_RATIO = 4


class _WarmStart(NamedTuple):
    """The last run, and what identifies its pixels."""

    pixels: Any
    run: Run


class Preview:
    """One layer, which follows the latest request. ``shown`` hears of each finished picture."""

    def __init__(self, viewer: ViewerModel, wake: Action, shown: Callable[[Outcome], None]) -> None:
        self.viewer, self._wake, self._shown = viewer, wake, shown
        self.writer = Writer(viewer, "preview")
        self._task: Task | None = None
        self._asked: Any = None
        self._last: _WarmStart | None = None

    def request(self, layer: Image, dataset: Dataset, recipe: Recipe) -> Task | None:
        """Drop any older work and start on this, unless it is what was asked last."""
        seen = region.visible(self.viewer, layer)
        if self._asked == (dataset, seen, recipe):
            return None
        self._asked, older, asked_at = (dataset, seen, recipe), self._task, time.perf_counter()
        level = source.levels(layer)[seen.level]
        if older:
            older.cancel()
        self.writer.begin(layer)
        self.writer.raise_up()

        def work(task: Task) -> None:
            nonlocal older
            if older:
                older.join()
                older = None
            resolved = dataset.resolve(recipe)
            excerpt = dataset.excerpt(resolved, level, seen.box, is_preview=True)
            key = dataset, seen.level, excerpt.window
            previous = self._last.run if self._last and self._last.pixels == key else None
            run = excerpt.run(previous.image if previous else excerpt.read(level), previous)
            for result in run.snapshots(_INTERVAL):
                self._last = _WarmStart(key, run)
                task.post("picture", partial(self._show, layer, seen, result.image[excerpt.inner]))
            seconds = time.perf_counter() - asked_at
            outcome = Outcome(layer, dataset, resolved, run.image, result, seconds, seen, excerpt)
            if resolved.psf is not None:
                fit = contrast.Fit.of(result.image, run.image, layer.contrast_limits[1])
                task.post("contrast", partial(self._fit_contrast, layer, fit))
            task.post("outcome", partial(self._shown, outcome))

        self._task = Task(work, self._wake).start()
        return self._task

    def _show(self, layer: Image, seen: region.Region, picture: Array) -> None:
        self.writer.show(layer, picture, "preview", seen.geometry(layer))

    def _fit_contrast(self, layer: Image, fit: contrast.Fit | None) -> None:
        if fit and self.writer.layer is not None:
            fit.apply(self.writer.layer, layer)

    def pause(self) -> None:
        if self._task:
            self._task.cancel()
        self._asked = None

    def stop(self) -> None:
        self.pause()
        self._last = None
        self.writer.remove()


class Sweep:
    """A stack of what is on screen under each of several values, along a new first dimension."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer, self.writer = viewer, Writer(viewer, "sweep")
        self.name, self.values = "", [0.0]
        self.progress = 0.0

    def start(
        self,
        layer: Image,
        dataset: Dataset,
        recipe: Recipe,
        name: str,
        ends: Sequence[float],
        count: int,
        wake: Action,
        limit: region.Region | None = None,
    ) -> Task:
        """Without ``ends``, from a quarter to four times the parameter's value. ``limit`` takes
        the place of the screen's edges."""
        if self.writer.begin(layer):
            self.writer.remove()
        seen, self.progress = region.visible(self.viewer, layer), 0.0
        if limit:
            seen = seen.across(limit, region.displayed_axes(self.viewer, layer))
        level = source.levels(layer)[seen.level]

        def work(task: Task) -> None:
            pictures, span = [], ends
            if not span:
                if not (now := np.max(getattr(dataset.resolve(recipe).model, name) or 0)):
                    raise ValueError(f"{name} has no value to sweep round. Give the two ends.")
                span = now / _SWEEP_RATIO, now * _SWEEP_RATIO
            values = [float(f"{value:.3g}") for value in np.geomspace(span[0], span[1], count)]
            for value in values:
                varied = replace(recipe, model=replace(recipe.model, **{name: value}))
                excerpt = dataset.excerpt(dataset.resolve(varied), level, seen.box)
                pictures.append(excerpt.run(excerpt.read(level)).complete().image[excerpt.inner])
                self.progress = len(pictures) / len(values)
            task.post("stack", partial(self._show, layer, seen, np.stack(pictures), name, values))

        return Task(work, wake).start()

    def _show(
        self, layer: Image, seen: region.Region, stack: Array, name: str, values: Sequence[float]
    ) -> None:
        dims, place = self.viewer.dims, seen.geometry(layer)
        # Other layers may have more dimensions than the source. The new one comes before them all.
        extra = dims.ndim - layer.ndim
        stack = np.expand_dims(stack, tuple(range(1, 1 + extra)))
        before = {
            "scale": [1, *(step for _, _, step in dims.range[:extra])],
            "translate": [0, *dims.point[:extra]],
            "units": ["pixel", *(dims.units or ["pixel"] * extra)[:extra]],
            "axis_labels": [name, *dims.axis_labels[:extra]],
        }
        placed: dict[str, Any] = {key: [*first, *place[key]] for key, first in before.items()}
        shear = np.zeros((layer.ndim, layer.ndim))
        shear[np.triu_indices(layer.ndim, 1)] = place["shear"]
        placed["shear"] = np.pad(shear, (1 + extra, 0))[np.triu_indices(dims.ndim + 1, 1)]
        self.name, self.values = name, list(values)
        placed |= {key: place[key] for key in ("rotate", "affine")}
        self.writer.show(layer, stack, f"{name} sweep", placed, {name: self.values})
        dims.set_point(0, len(values) // 2)

    @property
    def value(self) -> float | None:
        """The one that is on screen."""
        layer = self.writer.layer
        if layer is None or not self.writer.present or self.viewer.dims.ndim < layer.ndim:
            return None
        index = round(self.viewer.dims.point[-layer.ndim])
        return self.values[min(max(index, 0), len(self.values) - 1)]
