"""A run on a whole layer: live in memory, as a lazy layer, or to a file."""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io import files, recipes
from napari_tv.io.formats.arrays import transposed
from napari_tv.io.identity import Inputs
from napari_tv.io.jobs import Job
from napari_tv.pipeline import memory
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import Setup, is_lazy
from napari_tv.tiles.excerpt import Dataset, coarsened
from napari_tv.tiles.lazy import restore_lazy
from napari_tv.viewer import plot, source
from napari_tv.viewer.assess import Outcome, summary
from napari_tv.viewer.layers import Writer
from napari_tv.viewer.task import Action, Task

_INTERVAL = 0.2
"""Seconds between pictures. Chosen: an update of the plot costs napari up to 25 ms."""
_LAZY_TILE = {"Z": 16, "Y": 1024, "X": 1024}
"""Chosen: about a screenful."""
_LIVE_COPIES = 3
"""The run's own output, the snapshot in the layer, and the next snapshot."""


class Restoration:
    """Checks its arguments at once. ``start`` sets it going, and ``task`` must then be polled.

    ``output`` is "memory", "lazy" or a Path. Removing the source or the result cancels the run.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        layer: Image,
        dataset: Dataset,
        recipe: Recipe,
        writer: Writer,
        output: str | Path,
        plotted: bool,
        wake: Action = lambda: None,
    ) -> None:
        self.viewer, self.source, self.dataset, self.recipe = viewer, layer, dataset, recipe
        self.writer, self._output = writer, output
        self._plot, self._plotted = plot.Plot.of(viewer), plotted
        self._title, self._image = type(recipe.model).__name__, source.describe(layer)
        self.resolved: Recipe | None = None
        self.snapshot: Result | None = None
        self.outcome: Outcome | None = None
        self.status = "Starting…"
        self._run: Run | None = None
        self._share, self._started = 0.0, time.perf_counter()
        setup = Setup(dataset.data, recipe)
        if isinstance(output, Path):
            self._job = self._plan(output)
        elif output == "memory":
            loaded_copies = 1 if is_lazy(dataset.data) else 0
            memory.check(setup, _LIVE_COPIES + loaded_copies)
        ways: dict[object, Any] = {"memory": self._in_memory, "lazy": self._lazily}
        self.task = Task(ways.get(output, self._to_disk), wake)

    def _plan(self, target: Path) -> Job:
        if os.path.lexists(target):
            raise FileExistsError(f"{target} exists. Choose another name.")
        if self.source.source.path:
            Inputs(files.members(Path(self.source.source.path))).check(target)
        return Job(self._image, target, self.recipe, empty=self.dataset.sample.empty)

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return self._run.progress if self._run else self._share

    def start(self) -> "Restoration":
        kept = self.writer.begin(self.source)
        if self._output == "memory":
            self._plot.begin(self.source)
            if not kept:
                data = self.source.data
                self.writer.show(
                    self.source, list(data) if self.source.multiscale else data, self._title
                )
            self.writer.raise_up()
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.task.when_done.append(partial(self._finish, kept))
        self.task.start()
        return self

    def _on_removed(self, event: Any) -> None:
        if event.value is self.source or event.value is self.writer.layer:
            self.task.cancel()

    def _finish(self, kept: bool) -> None:
        self.viewer.layers.events.removed.disconnect(self._on_removed)
        self._share, self._run = self.progress, None
        if self.task.error:
            self.status = f"Failed: {self.task.error}"
            if not (kept or self.snapshot):
                self.writer.remove()
        elif self.task.cancelled:
            self.status = f"Cancelled after {self.status}" if self.snapshot else "Cancelled"

    def _metadata(self, resolved: Recipe) -> dict[str, Any]:
        remarks = self.dataset.sample.remarks(self.recipe.model)
        return {recipes.KEY: recipes.encode(resolved), "remarks": list(remarks)}

    def _in_memory(self, task: Task) -> None:
        resolved = self.dataset.resolve(self.recipe)
        metadata = self._metadata(resolved)
        self._run = run = Run(self.dataset.data, resolved)
        create = self._plotted
        for result in run.snapshots(_INTERVAL):
            seconds = time.perf_counter() - self._started
            task.post("picture", partial(self._show, result, seconds, metadata))
            task.post(("lines", create), partial(self._plot.draw_lines, create))
            task.post(("labels", create), partial(self._plot.draw_labels, create))
            create = False
        outcome = Outcome(self.source, self.dataset, resolved, run.image, result, seconds)
        task.post("end", partial(self._conclude, outcome))

    def _show(self, result: Result, seconds: float, metadata: dict[str, Any]) -> None:
        self.snapshot, self.resolved, self.status = result, result.recipe, summary(result, seconds)
        state = {"converged": result.converged, "iterations": result.iterations}
        self.writer.show(self.source, result.image, self._title, metadata=metadata | state)
        self._plot.record(self.source, plot.label(result.model), result.history)

    def _conclude(self, outcome: Outcome) -> None:
        self.outcome = outcome
        verdict = "Converged" if outcome.result.converged else "Not converged (max_iter reached)"
        self.status = f"{verdict}: {self.status}"

    def _present(self, arrays: list[Any], recipe: Recipe, status: str) -> None:
        self.resolved, self.status, self._share = recipe, status, 1.0
        data = arrays if len(arrays) > 1 else arrays[0]
        self.writer.show(self.source, data, self._title, metadata=self._metadata(recipe))
        self.writer.raise_up()

    def _lazily(self, task: Task) -> None:
        resolved, arrays = self.dataset.resolve(self.recipe), []
        tile = [_LAZY_TILE[letter] for letter in Setup(self.dataset.data, resolved).letters]
        for level in (self.dataset.data, *self._image.levels):
            factors = np.divide(self.dataset.data.shape, level.shape).tolist()
            arrays.append(restore_lazy(level, **coarsened(resolved, factors), tile=tile))
        status = "The result is computed as you look at it."
        task.post("layer", partial(self._present, arrays, resolved, status))

    def _to_disk(self, task: Task) -> None:
        self.status = f"Writing {self._job.target.name}…"
        report = self._job.run(progress=partial(setattr, self, "_share"))
        written, order = files.read_image(report.path), self._job.order
        arrays = [written.data, *written.levels]
        if len(written.axes) < len(order):  # A TIFF is read without its axes of length 1.
            shape = [self.dataset.data.shape[axis] for axis in order]
            arrays = [
                da.from_array(written.data, getattr(written.data, "chunks", -1)).reshape(shape)
            ]
        arrays = [transposed(array, np.argsort(order).tolist()) for array in arrays]
        status = "; ".join([f"Wrote {report.path.name}", *report.remarks()])
        task.post("layer", partial(self._present, arrays, report.recipe, status))
