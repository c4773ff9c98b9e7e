"""The live preview of one layer, which solves only what is on screen."""

import threading
import time
from functools import partial
from typing import Any, NamedTuple

from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.run import Run
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer.display import contrast
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.records import Outcome, Record, ResultState
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning, region

_INTERVAL = 0.1
"""Seconds between pictures. Chosen."""


class _WarmStart(NamedTuple):
    """The previous run, and a ``key`` that identifies the pixels that it restored."""

    key: Any
    run: Run


class Preview:
    """Keeps one preview layer, which shows the latest request."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer, self.writer = viewer, Writer(viewer, "preview")
        self.record: Record | None = None
        """The latest request's record. The layer keeps the previous one until it has new pixels."""
        self._task: Task | None = None
        self._request: Any = None
        self._warm_start: _WarmStart | None = None
        self._solving = threading.Lock()
        """A request starts from the previous one's solver, so it waits until that has stopped."""

    def request(self, layer: Image, dataset: Dataset, recipe: Recipe) -> Task | None:
        """Cancel any older request, and return the task that previews the visible part of the
        layer. Returns None if nothing has changed since the last request."""
        seen = region.visible(self.viewer, layer)
        if self._request == (dataset, seen, recipe):
            return None
        self.pause()
        self._request, asked_at = (dataset, seen, recipe), time.perf_counter()
        level = meaning.levels(layer)[seen.level]
        self.record = record = Record(state=ResultState.PREVIEW, dataset=dataset, asked=recipe)
        self.writer.begin(layer)
        self.writer.raise_up()

        def solve(task: Task) -> Outcome:
            resolved = dataset.resolve(recipe)
            excerpt = dataset.excerpt(resolved, level, seen.box, is_preview=True)
            key = dataset, seen.level, excerpt.window
            previous = (
                self._warm_start.run if self._warm_start and self._warm_start.key == key else None
            )
            run = excerpt.run(previous.image if previous else excerpt.read(level), previous)
            for result in run.snapshots(_INTERVAL):
                self._warm_start, pixels = _WarmStart(key=key, run=run), result.image[excerpt.inner]
                task.post("picture", partial(self._show, layer, seen, record, pixels))
            return Outcome(
                dataset=dataset,
                recipe=resolved,
                image=run.image,
                result=result,
                seconds=time.perf_counter() - asked_at,
                region=seen,
                excerpt=excerpt,
            )

        def work(task: Task) -> None:
            with self._solving:
                threads.check_cancelled()
                outcome, display_range = solve(task), None
            if recipe.psf is not None:
                display_range = contrast.DisplayRange.of(
                    outcome.result.image, outcome.image, layer.contrast_limits[1]
                )
            task.post("end", partial(self._conclude, layer, record, outcome, display_range))

        self._task = Task(work)
        return self._task

    def _attach(self, record: Record) -> None:
        if self.writer.layer is not None:
            records.attach(self.writer.layer, record)

    def _show(self, layer: Image, seen: region.Region, record: Record, pixels: Array) -> None:
        range_of = layer if record.asked.psf is None else None
        shown = self.writer.show(layer, pixels, "preview", seen.geometry(layer), range_of=range_of)
        if records.of(shown) is not record:
            self._attach(record)

    def _conclude(
        self,
        layer: Image,
        record: Record,
        outcome: Outcome,
        display_range: contrast.DisplayRange | None,
    ) -> None:
        if display_range and self.writer.layer is not None:
            display_range.apply(self.writer.layer, layer)
        record.resolved, record.outcome = outcome.recipe, outcome
        self._attach(record)

    def pause(self) -> None:
        """Cancel the present request, and keep the layer."""
        if self._task:
            self._task.cancel()
        self._request = None

    def stop(self) -> None:
        """Cancel the present request, and remove the layer."""
        self.pause()
        self._warm_start = self.record = None
        self.writer.remove()
