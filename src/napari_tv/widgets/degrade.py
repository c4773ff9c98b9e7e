"""The widget that blurs an image and adds noise."""

from functools import partial
from typing import Any

from magicgui import widgets as mw

from napari_tv.pipeline import memory
from napari_tv.pipeline.degrade import degrade
from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.pipeline.setup import Setup
from napari_tv.viewer.layers import Writer
from napari_tv.viewer.task import Task
from napari_tv.widgets.dock import Dock
from napari_tv.widgets.fields import Level, button, choice, column, row


class DegradeWidget(Dock):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.writer = Writer(self.viewer, "degraded")
        tooltips = {
            "sigma": "The standard deviation of the Gaussian noise.",
            "gain": "For Poisson noise: the intensity that one photon is worth.",
        }
        self.levels = {k: Level(k, tooltip, "off", self.changed) for k, tooltip in tooltips.items()}
        self.levels["sigma"].put(20.0)
        self.levels["gain"].put(None)
        self.seed = mw.SpinBox(
            label="seed", max=999_999, tooltip="The same seed gives the same noise."
        )
        self.boundary = choice(
            BOUNDARIES, label="boundary", tooltip="'periodic' wraps the blur round."
        )
        self.run = button("Degrade", "Blur, add noise, and put the result in a layer.")
        self.status.on_click(self.run, self._start)
        self._form = column(*(f.widget for f in self.levels.values()), self.seed, self.boundary)
        self._buttons = row(self.run, self.activity.cancel)
        self.arrange([self.source.widget, self.psf.widget, self._form], [self._buttons])

    def _start(self) -> None:
        layer, dataset = self.source.layer, self.source.dataset()
        blur = {"psf": self.psf.get(), "axes": dataset.layout.axes, "boundary": self.boundary.value}
        blur["spacing"] = self.source.steps()
        noise: dict[str, Any] = {name: field.get() or 0.0 for name, field in self.levels.items()}
        noise["seed"] = self.seed.value
        memory.check(Setup(dataset.data, Recipe(**blur)), 2)
        self.writer.begin(layer)

        def work(task: Task) -> None:
            image = degrade(dataset.data, **blur, **noise)
            task.post("layer", partial(self.writer.show, layer, image, "degraded", metadata=noise))

        self.worker.cancel()
        self.status.say("")
        self.worker.watch(Task(work, self.worker.wake).start(), self.status.fail)
