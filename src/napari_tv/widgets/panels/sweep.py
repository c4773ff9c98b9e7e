"""Trying a range of values of one parameter."""

from collections.abc import Callable

import numpy as np
from magicgui import widgets as mw
from napari.components import ViewerModel

from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.preview import Sweep
from napari_tv.widgets.fields import Level, Numbers, button, choice, column, row
from napari_tv.widgets.model_form import ModelForm
from napari_tv.widgets.source_form import SourceForm
from napari_tv.widgets.status import Activity, Progress, Status
from napari_tv.widgets.worker import Worker


class SweepPanel:
    def __init__(
        self,
        viewer: ViewerModel,
        sources: SourceForm,
        worker: Worker,
        status: Status,
        activity: Activity,
        form: Callable[[], ModelForm],
        recipe: Callable[[], Recipe],
    ) -> None:
        """``form`` and ``recipe`` give those of the model that is chosen."""
        self._sources, self._worker, self._status, self._activity = (
            sources,
            worker,
            status,
            activity,
        )
        self._form, self._recipe, self.sweep = form, recipe, Sweep(viewer)
        self.name = choice(self._names, label="parameter", tooltip="The parameter to vary.")
        self.ends = Numbers(
            "¼ to 4 times its value", label="from, to", tooltip="The lowest and the highest value."
        )
        self.count = mw.SpinBox(
            label="steps", min=2, max=64, value=9, tooltip="How many values, in equal ratios."
        )
        self.run = button(
            "Sweep", "Restore what is on screen, or in a rectangle, with each value, as a stack."
        )
        self.adopt = button("Adopt", "Put the value on screen into the form, and remove the stack.")
        self.widget = column(self.name, self.ends, self.count)
        self.buttons = row(self.run, self.adopt)
        status.on_click(self.run, self._start)
        status.on_click(self.adopt, self._adopt)
        events = viewer.dims.events.point, viewer.layers.events.removed
        self.listeners = [(event, self._label) for event in events]
        self._label()

    def _names(self, _: object) -> list[str]:
        return [name for name, field in self._form().fields.items() if isinstance(field, Level)]

    def _start(self) -> None:
        name, count = self.name.value, self.count.value
        layer, dataset, recipe = self._sources.layer, self._sources.dataset(), self._recipe()
        ends = self.ends.get("from, to")
        if ends and (len(ends) != 2 or not 0 < min(ends) <= max(ends) < np.inf):
            raise ValueError(f"A sweep needs two numbers above 0, not {self.ends.value!r}.")
        limit = self._sources.limit(layer)
        region, wake = limit.region if limit else None, self._worker.wake
        task = self.sweep.start(layer, dataset, recipe, name, ends, count, wake, region)
        self._activity.follow(
            task, lambda: Progress(self.sweep.progress, f"Sweeping {name}…"), self._swept
        )

    def _swept(self) -> str:
        self._label()
        return (
            "Move the new slider under the image, then press Adopt." if self.adopt.enabled else ""
        )

    def _label(self, _: object = None) -> None:
        value = self.sweep.value
        self.adopt.text = "Adopt" if value is None else f"Adopt {value:g}"
        self.adopt.enabled = value is not None

    def _adopt(self) -> None:
        value, field = self.sweep.value, self._form().fields.get(self.sweep.name)
        if field is None:
            raise ValueError(f"The sweep was of {self.sweep.name}, which this model does not have.")
        field.put(value)
        self.sweep.writer.remove()
        self._status.say(f"{self.sweep.name} is now {value:g}.")
        self._form().changed()
