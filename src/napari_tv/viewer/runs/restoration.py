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
from napari_tv.viewer.runs import pictures
from napari_tv.viewer.runs.deferred import Deferred, Views
from napari_tv.viewer.runs.pictures import Outcome, Picture, Stage, summary
from napari_tv.viewer.runs.task import Task, has_window
from napari_tv.viewer.sources import meaning, provenance
from napari_tv.viewer.sources.region import Region

_INTERVAL = 0.2
"""Seconds between pictures. Chosen: an update of the plot costs napari up to 25 ms."""
_LAZY_TILE = {"Z": 16, "Y": 1024, "X": 1024}
"""Chosen: about a screenful."""
_LIVE_COPIES = 3
"""The run's own output, the snapshot in the layer, and the next snapshot."""


class Restoration:
    """Checks its arguments at once. ``begin`` gives its task, to be started and polled.

    ``output`` is "memory", "lazy" or a Path. The result is a new layer, so no other is ever lost.
    Removing the source or the result cancels the run.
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
        self.picture = Picture(stage=Stage.RUNNING, dataset=dataset, asked=recipe, region=region)
        self.snapshot: Result | None = None
        self.status = "Starting…"
        self._run: Run | None = None
        self._share = self._started = 0.0
        setup = Setup(self._cropped().data, recipe)
        if isinstance(output, Path):
            self._check_target(output)
        elif output == "memory":
            loaded_copies = 1 if is_lazy(dataset.data) else 0
            memory.check(setup, _LIVE_COPIES + loaded_copies)
        ways: dict[object, Any] = {"memory": self._in_memory, "lazy": self._lazily}
        self.task = Task(
            ways.get(output, self._to_disk),
            title=f"Restoring ({type(recipe.model).__name__})",
            progress=lambda: self.progress,
        )

    @property
    def resolved(self) -> Recipe | None:
        return self.picture.resolved

    @property
    def outcome(self) -> Outcome | None:
        return self.picture.outcome

    def _cropped(self) -> StoredImage:
        """The part of the source that is restored."""
        return self.region.cut_from(self._image) if self.region else self._image

    def _check_target(self, target: Path) -> None:
        if os.path.lexists(target):
            raise FileExistsError(f"{target} exists. Choose another name.")
        if path := provenance.path(self.source):
            Inputs(files.members(Path(path))).check(target)
        Job(self._cropped(), target, self.recipe)

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return self._run.progress if self._run else self._share

    @property
    def succeeded(self) -> bool:
        return self.task.done and not (self.task.cancelled or self.task.error)

    def begin(self) -> Task:
        self._started = time.perf_counter()
        if self._output == "memory":
            raw = self._cropped()
            self._plot.follow(self._write([raw.data, *raw.levels], {"running": True}))
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.task.when_done.append(self._finish)
        return self.task

    def _write(self, arrays: list[Any], metadata: dict[str, Any]) -> Image:
        """A new layer is selected in its source's place, or alone."""
        is_new, selection = not self.writer.present, self.viewer.layers.selection
        if is_new:
            image = self._cropped()
            if self.recipe.spacing and tuple(self.recipe.spacing) != image.spacing:
                image = image.relabelled(None, self.recipe.spacing)
            metadata = metadata | meaning.inherited(self.source, image)
        data = arrays if len(arrays) > 1 else arrays[0]
        alike = self.source if self.recipe.psf is None else None
        layer = self.writer.show(self.source, data, self.title, self._place, metadata, alike)
        if is_new:
            pictures.record(layer, self.picture)
            same = {x for x in selection if self.source in (x, layers.source_of(x))}
            others = set(selection) - same if same else set()
            selection.add(layer)  # First, or the widget would turn to another channel meanwhile.
            self.viewer.layers.selection = others | {layer}
        return layer

    def _on_removed(self, event: Any) -> None:
        if event.value is self.source or event.value is self.writer.layer:
            self.task.cancel()

    def _finish(self) -> None:
        self.viewer.layers.events.removed.disconnect(self._on_removed)
        self._share, self._run = self.progress, None
        if self.task.cancelled and self.outcome:  # Only the word that it had ended was still due.
            self.task.cancelled = False
        if self.task.error or (self.task.cancelled and not self.snapshot):
            self.writer.remove()
        self.picture.stage = Stage.CANCELLED if self.task.cancelled else Stage.FINISHED
        if self.writer.layer is not None:
            pictures.record(self.writer.layer, self.picture)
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
        self.picture.resolved, create = resolved, self._plotted
        for result in run.snapshots(_INTERVAL):
            seconds = time.perf_counter() - self._started
            picture = result.image[excerpt.inner] if self.region else result.image
            task.post("picture", partial(self._show, result, picture, run.images_begun, metadata))
            task.post(("lines", create), partial(self._plot.draw_lines, create))
            task.post(("labels", create), partial(self._plot.draw_labels, create))
            create = False
        fit = None
        if resolved.psf is not None:
            fit = contrast.Fit.of(result.image, run.image, self.source.contrast_limits[1])
        outcome = Outcome(
            dataset=self.dataset,
            recipe=resolved,
            image=run.image,
            result=result,
            seconds=seconds,
            region=self.region,
            excerpt=excerpt if self.region else None,
        )
        remarks = self._beyond_the_noise([*metadata["remarks"], *result.remarks])
        task.post("end", partial(self._conclude, outcome, fit, remarks))

    def _beyond_the_noise(self, remarks: list[str]) -> list[str]:
        """Without what the noise readout says already."""
        channels = range(self.dataset.layout.length("C") if remarks else 0)
        told = tuple(line for k in channels for line in self.dataset.sample.noise(k).remarks())
        return [remark for remark in dict.fromkeys(remarks) if not remark.endswith(told)]

    def _show(self, result: Result, picture: Array, images: int, metadata: dict[str, Any]) -> None:
        self.snapshot, self.status = result, summary(result, time.perf_counter() - self._started)
        state = {"converged": result.converged, "iterations": result.iterations}
        layer = self._write([picture], metadata | state)
        self._plot.record(layer, result.model, result.history, images)

    def _conclude(self, outcome: Outcome, fit: contrast.Fit | None, remarks: list[str]) -> None:
        self.picture.outcome = outcome
        verdict = (
            "Converged" if outcome.result.converged else "Not converged (stopped at the limit)"
        )
        self.status = "\n".join([f"{verdict}: {self.status}", *remarks])
        if fit and self.writer.layer is not None:
            fit.apply(self.writer.layer, self.source)

    def _present(self, arrays: list[Any], recipe: Recipe, status: str, fit: Any = None) -> None:
        self.picture.resolved, self.status, self._share = recipe, status, 1.0
        layer = self._write(arrays, self._metadata(recipe))
        if fit:
            fit.apply(layer, self.source)

    def _arrived(self, picture: Array) -> None:
        layer = self.writer.layer
        if layer is None or not self.writer.present:
            return
        if self.recipe.psf is not None and (fit := contrast.Fit.of(picture, None, 0)):
            fit.apply(layer, self.source)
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
        task.post("layer", partial(self._present, arrays, resolved, status))

    def _to_disk(self, task: Task) -> None:
        assert isinstance(self._output, Path)
        self.status, image = f"Writing {self._output.name}…", self._cropped()
        if self.region:
            job = Job(image, self._output, self.dataset.resolve(self.recipe))
        else:
            job = Job(image, self._output, self.recipe, empty=self.dataset.sample.empty)
        report = job.run(progress=partial(setattr, self, "_share"))
        written = files.read_image(report.path)
        arrays = [written.data, *written.levels]
        if len(written.axes) < len(job.order):  # A TIFF is read without its axes of length 1.
            shape = [image.data.shape[axis] for axis in job.order]
            arrays = [sliceable(written.data).reshape(shape)]
        arrays = [transposed(array, np.argsort(job.order).tolist()) for array in arrays]
        fit = None
        if self.recipe.psf is not None:
            layout = Layout.of(tuple(image.data.shape), image.axes)
            fit = contrast.Fit.of(np.array(sampling.crops(arrays[0], layout, None)), None, 0)
        remarks = self._beyond_the_noise(report.remarks())
        status = "; ".join([f"Wrote {report.path.name}", *remarks])
        task.post("layer", partial(self._present, arrays, report.recipe, status, fit))
