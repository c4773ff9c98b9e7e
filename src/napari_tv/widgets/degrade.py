"""The widget that blurs an image and adds noise."""

from functools import partial
from typing import Any

from magicgui import widgets as mw
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.pipeline import memory
from napari_tv.pipeline.degrade import degrade
from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.pipeline.setup import Setup
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state.settings import checked
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace
from napari_tv.widgets.dock import Dock
from napari_tv.widgets.fields import Level, button, choice, column, row
from napari_tv.widgets.status import lock, on_click


class DegradeWidget(Dock):
    def __init__(self, napari_viewer: Any) -> None:
        workspace = Workspace(meaning.unwrapped(napari_viewer), originals=(None,))
        super().__init__(workspace)
        self.writer = Writer(self.viewer, "degraded")
        tooltips = {
            "sigma": "The standard deviation of the Gaussian noise.",
            "gain": "For Poisson noise: the intensity that one photon is worth.",
        }
        self.levels = {k: Level(k, tooltip, "off", lambda: None) for k, tooltip in tooltips.items()}
        self.levels["sigma"].put(20.0)
        self.levels["gain"].put(None)
        self.seed = mw.SpinBox(
            label="seed", max=999_999, tooltip="The same seed gives the same noise."
        )
        self.boundary = choice(
            BOUNDARIES, label="border", tooltip="'periodic' wraps the blur round."
        )
        self.run = button("Degrade", "Blur, add noise, and put the result in a layer.")
        on_click(workspace.status, self.run, self._start)
        lock(workspace.activity, self.run)
        self._form = column(*(f.widget for f in self.levels.values()), self.seed, self.boundary)
        self._buttons = row(self.run, self.activity.cancel)
        self.arrange([self.source.widget, self.psf.widget, self._form], [], [self._buttons])

    def _start(self) -> None:
        workspace, sources = self._workspace, self._workspace.sources
        layer, dataset = sources.layer, sources.dataset()
        blur: dict[str, Any] = {
            "psf": checked(workspace.settings.psf),
            "axes": sources.axes,
            "spacing": sources.spacing,
            "boundary": self.boundary.value,
        }
        noise: dict[str, Any] = {name: field.get() or 0.0 for name, field in self.levels.items()}
        noise["seed"] = self.seed.value
        memory.check(Setup(dataset.data, Recipe(**blur)), 2)

        def work(task: Task) -> None:
            image = degrade(dataset.data, **blur, **noise)
            task.post("layer", partial(self._show, layer, image, noise))

        workspace.activity.start(
            Task(work, title="Degrading"),
            lambda: Progress(0.0, "Degrading…"),
            lambda: workspace.status.say(""),
        )

    def _show(self, layer: Image, image: Array, noise: dict[str, Any]) -> None:
        """The degraded layer is selected, so that a Run restores it."""
        self.writer.begin(layer)
        metadata = noise | meaning.inherited(layer, meaning.describe(layer))
        degraded = self.writer.show(layer, image, "degraded", metadata=metadata)
        degraded.visible = True
        self.viewer.layers.selection.active = degraded
