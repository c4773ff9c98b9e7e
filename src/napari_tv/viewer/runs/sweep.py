"""Restoring what is on screen under several values of one parameter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.pipeline.recipe import Recipe
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning, region

_SWEEP_RATIO = 4
"""Chosen: by default a sweep reaches this factor below and above the present value."""


class Sweep:
    """Keeps a layer that stacks the restorations of the view along a new first dimension."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer, self.writer = viewer, Writer(viewer, "sweep")
        self.name, self.values = "", [0.0]
        self.progress = 0.0

    def task(
        self,
        layer: Image,
        dataset: Dataset,
        recipe: Recipe,
        name: str,
        ends: Sequence[float],
        count: int,
        limit: region.Region | None = None,
    ) -> Task:
        """The task that tries ``count`` values of the parameter ``name``, in equal ratios between
        two ``ends``. It restores what is on screen, or else what lies within ``limit``."""
        if self.writer.begin(layer):
            self.writer.remove()
        seen, self.progress = region.visible(self.viewer, layer), 0.0
        if limit:
            seen = seen.across(limit, region.displayed_axes(self.viewer, layer))
        level = meaning.levels(layer)[seen.level]

        def work(task: Task) -> None:
            pictures, span = [], ends
            if not span:
                if not (present := np.max(getattr(dataset.resolve(recipe).model, name) or 0)):
                    raise ValueError(f"{name} has no value to sweep round. Give the two ends.")
                span = present / _SWEEP_RATIO, present * _SWEEP_RATIO
            values = [float(f"{value:.3g}") for value in np.geomspace(span[0], span[1], count)]
            for value in values:
                varied = replace(recipe, model=replace(recipe.model, **{name: value}))
                excerpt = dataset.excerpt(dataset.resolve(varied), level, seen.box)
                pictures.append(excerpt.run(excerpt.read(level)).complete().image[excerpt.inner])
                self.progress = len(pictures) / len(values)
            stack, range_of = np.stack(pictures), layer if recipe.psf is None else None
            task.post("stack", partial(self._show, layer, seen, stack, name, values, range_of))

        return Task(work, title=f"Sweeping {name}")

    def _show(
        self,
        layer: Image,
        seen: region.Region,
        stack: Array,
        name: str,
        values: Sequence[float],
        range_of: Image | None,
    ) -> None:
        dims, place = self.viewer.dims, seen.geometry(layer)
        # Other layers may have more dimensions than the source. The new one comes before them all.
        extra = dims.ndim - layer.ndim
        stack = np.expand_dims(stack, tuple(range(1, 1 + extra)))
        leading = {
            "scale": [1, *(step for _, _, step in dims.range[:extra])],
            "translate": [0, *dims.point[:extra]],
            "units": ["pixel", *(dims.units or ["pixel"] * extra)[:extra]],
            "axis_labels": [name, *dims.axis_labels[:extra]],
        }
        geometry: dict[str, Any] = {key: [*first, *place[key]] for key, first in leading.items()}
        shear = np.zeros((layer.ndim, layer.ndim))
        shear[np.triu_indices(layer.ndim, 1)] = place["shear"]
        geometry["shear"] = np.pad(shear, (1 + extra, 0))[np.triu_indices(dims.ndim + 1, 1)]
        self.name, self.values = name, list(values)
        geometry |= {key: place[key] for key in ("rotate", "affine")}
        self.writer.show(layer, stack, f"{name} sweep", geometry, {name: self.values}, range_of)
        dims.set_point(0, len(values) // 2)

    @property
    def value(self) -> float | None:
        """The value whose restoration is on screen, or None if no sweep is."""
        layer = self.writer.layer
        if layer is None or not self.writer.present or self.viewer.dims.ndim < layer.ndim:
            return None
        index = round(self.viewer.dims.point[-layer.ndim])
        return self.values[min(max(index, 0), len(self.values) - 1)]
