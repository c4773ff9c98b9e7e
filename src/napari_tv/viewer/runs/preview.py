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
from napari_tv.viewer.runs import pictures
from napari_tv.viewer.runs.pictures import Outcome, Picture, Stage
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning, region

_INTERVAL = 0.1
"""Seconds between pictures. Chosen."""


class _WarmStart(NamedTuple):
    """The last run, and what identifies its pixels."""

    pixels: Any
    run: Run


class Preview:
    """One layer, which follows the latest request."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer, self.writer = viewer, Writer(viewer, "preview")
        self.picture: Picture | None = None
        """That of the latest request. The layer keeps the last one until it has new pixels."""
        self._task: Task | None = None
        self._asked: Any = None
        self._last: _WarmStart | None = None
        self._solving = threading.Lock()
        """A request starts from the solver of the last, which must have stopped by then."""

    def request(self, layer: Image, dataset: Dataset, recipe: Recipe) -> Task | None:
        """Drop any older work. Returns the task to start, unless this is what was asked last."""
        seen = region.visible(self.viewer, layer)
        if self._asked == (dataset, seen, recipe):
            return None
        self.pause()
        self._asked, asked_at = (dataset, seen, recipe), time.perf_counter()
        level = meaning.levels(layer)[seen.level]
        self.picture = picture = Picture(stage=Stage.PREVIEW, dataset=dataset, asked=recipe)
        self.writer.begin(layer)
        self.writer.raise_up()

        def solve(task: Task) -> Outcome:
            resolved = dataset.resolve(recipe)
            excerpt = dataset.excerpt(resolved, level, seen.box, is_preview=True)
            key = dataset, seen.level, excerpt.window
            previous = self._last.run if self._last and self._last.pixels == key else None
            run = excerpt.run(previous.image if previous else excerpt.read(level), previous)
            for result in run.snapshots(_INTERVAL):
                self._last, pixels = _WarmStart(key, run), result.image[excerpt.inner]
                task.post("picture", partial(self._show, layer, seen, picture, pixels))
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
                outcome, fit = solve(task), None
            if recipe.psf is not None:
                fit = contrast.Fit.of(outcome.result.image, outcome.image, layer.contrast_limits[1])
            task.post("end", partial(self._conclude, layer, picture, outcome, fit))

        self._task = Task(work)
        return self._task

    def _record(self, picture: Picture) -> None:
        if self.writer.layer is not None:
            pictures.record(self.writer.layer, picture)

    def _show(self, layer: Image, seen: region.Region, picture: Picture, pixels: Array) -> None:
        alike = layer if picture.asked.psf is None else None
        shown = self.writer.show(layer, pixels, "preview", seen.geometry(layer), range_of=alike)
        if pictures.of(shown) is not picture:
            self._record(picture)

    def _conclude(
        self, layer: Image, picture: Picture, outcome: Outcome, fit: contrast.Fit | None
    ) -> None:
        if fit and self.writer.layer is not None:
            fit.apply(self.writer.layer, layer)
        picture.resolved, picture.outcome = outcome.recipe, outcome
        self._record(picture)

    def pause(self) -> None:
        if self._task:
            self._task.cancel()
        self._asked = None

    def stop(self) -> None:
        self.pause()
        self._last = self.picture = None
        self.writer.remove()
