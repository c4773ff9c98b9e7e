"""A run on a layer, or on a region of it: live in memory, as a lazy layer, or to a file."""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.io import files, recipes
from napari_tv.io.formats.arrays import sliceable, transposed
from napari_tv.io.identity import Inputs
from napari_tv.io.image import StoredImage
from napari_tv.io.jobs import Job
from napari_tv.pipeline import memory, sampling
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import Setup, is_lazy
from napari_tv.tiles.excerpt import Dataset, Excerpt, coarsened
from napari_tv.tiles.lazy import restore_lazy
from napari_tv.viewer.display import contrast, layers, plot
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.deferred import Deferred, Views
from napari_tv.viewer.runs.records import Outcome, Record, ResultState, summary
from napari_tv.viewer.runs.task import Task, has_window
from napari_tv.viewer.sources import meaning, provenance
from napari_tv.viewer.sources.region import Region

_INTERVAL = 0.2
"""Seconds between pictures. Chosen: an update of the plot costs napari up to 25 ms."""
_LAZY_TILE = {"Z": 16, "Y": 1024, "X": 1024}
"""The tile of a lazy result. Chosen: about what one screen shows."""
_LIVE_COPIES = 3
"""Counted: the run's own output, the snapshot in the layer, and the next snapshot."""


class Restoration:
    """One run on one layer, from its arguments to its result layer.

    The arguments are checked at once. ``begin`` returns the task, which the caller starts and
    polls. The result is always a new layer, so no earlier one is lost. Deleting the source or the
    result cancels the run.

    Parameters
    ----------
    layer, dataset
        The source layer, and its data.
    output
        "memory" restores all at once and shows the solver's progress. "lazy" restores what is
        looked at. A path is written tile by tile, and then opened.
    plotted
        Whether to add the convergence plot, if it is not there yet.
    region
        The part of the source to restore, if not all.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        layer: Image,
        dataset: Dataset,
        recipe: Recipe,
        output: str | Path,
        plotted: bool,
        region: Region | None = None,
    ) -> None:
        self.viewer, self.source, self.dataset, self.recipe = viewer, layer, dataset, recipe
        self.writer, self.region, self._output = Writer(viewer, "result"), region, output
        self._plot, self._plotted = plot.Plot.of(viewer), plotted
        self.title = type(recipe.model).__name__ + (" (region)" if region else "")
        self._box = region.box if region else ()
        self._place = region.geometry(layer) if region else None
        self._image = meaning.describe(layer).relabelled(recipe.axes, None)
        self.record = Record(
            state=ResultState.RUNNING, dataset=dataset, asked=recipe, region=region
        )
        self.snapshot: Result | None = None
        self.status = "Starting…"
        self._run: Run | None = None
        self._progress = self._started = 0.0
        setup = Setup(self._cropped().data, recipe)
        if isinstance(output, Path):
            self._check_target(output)
        elif output == "memory":
            loaded_copies = 1 if is_lazy(dataset.data) else 0
            memory.check(setup, _LIVE_COPIES + loaded_copies)
        work_for_output: dict[object, Any] = {"memory": self._in_memory, "lazy": self._lazily}
        self.task = Task(
            work_for_output.get(output, self._to_disk),
            title=f"Restoring ({type(recipe.model).__name__})",
            progress=lambda: self.progress,
        )

    @property
    def resolved(self) -> Recipe | None:
        return self.record.resolved

    @property
    def outcome(self) -> Outcome | None:
        return self.record.outcome

    def _cropped(self) -> StoredImage:
        """The part of the source that is restored."""
        return self.region.cut_from(self._image) if self.region else self._image

    def _check_target(self, target: Path) -> None:
        """Raise now if the file exists, is an input, or cannot hold the result."""
        if os.path.lexists(target):
            raise FileExistsError(f"{target} exists. Choose another name.")
        if path := provenance.path(self.source):
            Inputs(files.members(Path(path))).check(target)
        Job(self._cropped(), target, self.recipe)

    @property
    def progress(self) -> float:
        """The fraction of the work that is done, from 0 to 1."""
        return self._run.progress if self._run else self._progress

    @property
    def succeeded(self) -> bool:
        return self.task.done and not (self.task.cancelled or self.task.error)

    def begin(self) -> Task:
        """Return the task to start. A run in memory gets its layer now, with the raw pixels."""
        self._started = time.perf_counter()
        if self._output == "memory":
            raw = self._cropped()
            self._plot.follow(self._write([raw.data, *raw.levels], {"running": True}))
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.task.when_done.append(self._finish)
        return self.task

    def _write(self, arrays: list[Any], metadata: dict[str, Any]) -> Image:
        """Put the levels of a result into its layer. A new layer takes its source's place in the
        selection, or is selected alone if its source was not selected."""
        is_new, selection = not self.writer.present, self.viewer.layers.selection
        if is_new:
            image = self._cropped()
            if self.recipe.spacing and tuple(self.recipe.spacing) != image.spacing:
                image = image.relabelled(None, self.recipe.spacing)
            metadata = metadata | meaning.inherited(self.source, image)
        data = arrays if len(arrays) > 1 else arrays[0]
        range_of = self.source if self.recipe.psf is None else None
        layer = self.writer.show(self.source, data, self.title, self._place, metadata, range_of)
        if is_new:
            records.attach(layer, self.record)
            of_source = {x for x in selection if self.source in (x, layers.source_of(x))}
            others = set(selection) - of_source if of_source else set()
            selection.add(layer)  # This comes first, or the widget would turn to another channel.
            self.viewer.layers.selection = others | {layer}
        return layer

    def _on_removed(self, event: Any) -> None:
        if event.value is self.source or event.value is self.writer.layer:
            self.task.cancel()

    def _finish(self) -> None:
        """Record how the run ended. A failed run leaves no layer, nor does one without a
        picture."""
        self.viewer.layers.events.removed.disconnect(self._on_removed)
        self._progress, self._run = self.progress, None
        if self.task.cancelled and self.outcome:  # Cancel came after the last picture.
            self.task.cancelled = False
        if self.task.error or (self.task.cancelled and not self.snapshot):
            self.writer.remove()
        self.record.state = ResultState.CANCELLED if self.task.cancelled else ResultState.FINISHED
        if self.writer.layer is not None:
            records.attach(self.writer.layer, self.record)
            self.writer.layer.metadata.pop("running", None)
            self.writer.layer.metadata["cancelled"] = self.task.cancelled
        if self.task.error:
            self.status = f"Failed: {self.task.error}"
        elif self.task.cancelled:
            self.status = f"Cancelled after {self.status}" if self.snapshot else "Cancelled"
            self.writer.rename(f"{self.source.name} {self.title} (cancelled)")
        if self.snapshot:
            self._plot.redraw()

    def _metadata(self, resolved: Recipe) -> dict[str, Any]:
        remarks = self.dataset.sample.remarks(self.recipe.model)
        return {recipes.KEY: recipes.encode(resolved), "remarks": list(remarks)}

    def _excerpt(self, resolved: Recipe) -> Excerpt:
        """The region with the margin that it needs."""
        if self.region:
            return self.dataset.excerpt(resolved, self.dataset.data, self._box)
        return Excerpt(resolved, (), (), 0)

    def _in_memory(self, task: Task) -> None:
        resolved = self.dataset.resolve(self.recipe)
        metadata, excerpt = self._metadata(resolved), self._excerpt(resolved)
        data = excerpt.read(self.dataset.data) if self.region else self.dataset.data
        self._run = run = excerpt.run(data)
        self.record.resolved, create = resolved, self._plotted
        for result in run.snapshots(_INTERVAL):
            seconds = time.perf_counter() - self._started
            picture = result.image[excerpt.inner] if self.region else result.image
            task.post("picture", partial(self._show, result, picture, run.images_begun, metadata))
            task.post(("lines", create), partial(self._plot.draw_lines, create))
            task.post(("labels", create), partial(self._plot.draw_labels, create))
            create = False  # A plot that the user deletes in mid-run stays deleted.
        display_range = None
        if resolved.psf is not None:
            display_range = contrast.DisplayRange.of(
                result.image, run.image, self.source.contrast_limits[1]
            )
        outcome = Outcome(
            dataset=self.dataset,
            recipe=resolved,
            image=run.image,
            result=result,
            seconds=seconds,
            region=self.region,
            excerpt=excerpt if self.region else None,
        )
        remarks = self._without_noise_remarks([*metadata["remarks"], *result.remarks])
        task.post("end", partial(self._conclude, outcome, display_range, remarks))

    def _without_noise_remarks(self, remarks: list[str]) -> list[str]:
        """The remarks, less those that the noise readout already makes."""
        channels = range(self.dataset.layout.length("C") if remarks else 0)
        in_readout = tuple(
            line for k in channels for line in self.dataset.sample.noise(k).remarks()
        )
        return [remark for remark in dict.fromkeys(remarks) if not remark.endswith(in_readout)]

    def _show(self, result: Result, picture: Array, images: int, metadata: dict[str, Any]) -> None:
        """Show a snapshot of a run in memory, which has begun so many ``images``."""
        self.snapshot, self.status = result, summary(result, time.perf_counter() - self._started)
        state = {"converged": result.converged, "iterations": result.iterations}
        layer = self._write([picture], metadata | state)
        self._plot.record(layer, result.model, result.history, images)

    def _conclude(
        self, outcome: Outcome, display_range: contrast.DisplayRange | None, remarks: list[str]
    ) -> None:
        self.record.outcome = outcome
        ending = "Converged" if outcome.result.converged else "Not converged (stopped at the limit)"
        self.status = "\n".join([f"{ending}: {self.status}", *remarks])
        if display_range and self.writer.layer is not None:
            display_range.apply(self.writer.layer, self.source)

    def _show_finished(
        self, arrays: list[Any], recipe: Recipe, status: str, display_range: Any = None
    ) -> None:
        """Show a lazy result, or one that was written to a file."""
        self.record.resolved, self.status, self._progress = recipe, status, 1.0
        layer = self._write(arrays, self._metadata(recipe))
        if display_range:
            display_range.apply(layer, self.source)

    def _arrived(self, picture: Array) -> None:
        """Redraw a lazy result, of which another slice has been computed."""
        layer = self.writer.layer
        if layer is None or not self.writer.present:
            return
        if self.recipe.psf is not None and (
            display_range := contrast.DisplayRange.of(picture, None, 0)
        ):
            display_range.apply(layer, self.source)
        for cover in layers.covers(self.viewer, self.source):
            cover.refresh()

    def _waiting(self, waiting: bool) -> None:
        self.viewer.help = "Computing the part on screen…" if waiting else ""

    def _lazily(self, task: Task) -> None:
        resolved, arrays = self.dataset.resolve(self.recipe), []
        tile = [_LAZY_TILE[letter] for letter in Setup(self.dataset.data, resolved).letters]
        whole = Setup(self.dataset.data, resolved).for_parts(resolved)
        for level in (self.dataset.data, *self._cropped().levels):
            factors = np.divide(self.dataset.data.shape, level.shape).tolist()
            arrays.append(restore_lazy(level, **coarsened(whole, factors), tile=tile)[self._box])
        if has_window(self.viewer):
            views = Views(self.viewer, self._arrived, self._waiting)
            arrays = [Deferred.of(array, views) for array in arrays]
        status = "The result is computed as you look at it, and is black until then."
        task.post("layer", partial(self._show_finished, arrays, resolved, status))

    def _to_disk(self, task: Task) -> None:
        assert isinstance(self._output, Path)
        self.status, image = f"Writing {self._output.name}…", self._cropped()
        if self.region:
            job = Job(image, self._output, self.dataset.resolve(self.recipe))
        else:
            job = Job(image, self._output, self.recipe, empty=self.dataset.sample.empty)
        report = job.run(progress=partial(setattr, self, "_progress"))
        written = files.read_image(report.path)
        arrays = [written.data, *written.levels]
        if len(written.axes) < len(job.order):  # A TIFF is read without its axes of length 1.
            shape = [image.data.shape[axis] for axis in job.order]
            arrays = [sliceable(written.data).reshape(shape)]
        arrays = [transposed(array, np.argsort(job.order).tolist()) for array in arrays]
        display_range = None
        if self.recipe.psf is not None:
            layout = Layout.of(tuple(image.data.shape), image.axes)
            display_range = contrast.DisplayRange.of(
                np.array(sampling.crops(arrays[0], layout, None)), None, 0
            )
        remarks = self._without_noise_remarks(report.remarks())
        status = "; ".join([f"Wrote {report.path.name}", *remarks])
        task.post(
            "layer", partial(self._show_finished, arrays, report.recipe, status, display_range)
        )
