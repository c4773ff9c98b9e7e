"""The folded panels of the restore widget: judge, sweep, compare and recipe."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from magicgui import widgets as mw
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_tv.io import recipe_files, script
from napari_tv.io.atomic import write_whole
from napari_tv.models import HalfQuadratic
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer import chart, layers, opening, source
from napari_tv.viewer.assess import Assessor, Outcome
from napari_tv.viewer.plot import Plot
from napari_tv.viewer.preview import Sweep
from napari_tv.viewer.task import Task
from napari_tv.widgets.fields import Level, Numbers, button, choice, column, layer_choice, note, row
from napari_tv.widgets.source_form import SOURCES

if TYPE_CHECKING:
    from napari_tv.widgets.restore import RestoreWidget

KEY = "B"


def ask_path(dock: "RestoreWidget", suffix: str) -> Path | None:
    """Where to save. The dialog asks before it replaces a file, but only under the name typed."""
    name, _ = QFileDialog.getSaveFileName(dock, "Save", f"napari-tv{suffix}", f"*{suffix}")
    if not name or Path(name).suffix.lower() == suffix:
        return Path(name) if name else None
    if (path := Path(name + suffix)).exists():
        raise FileExistsError(f"{path} exists. To replace it, choose it by its full name.")
    return path


class JudgePanel:
    def __init__(self, dock: "RestoreWidget") -> None:
        self._dock, self._assessor = dock, Assessor(dock.viewer)
        self._outcome: Outcome | None = None
        self._task: Task | None = None
        self.toggle = button(f"Before / after ({KEY})", "Switch between the source and its result.")
        self.removed = mw.CheckBox(
            text="show what was removed", tooltip="It should look like pure noise."
        )
        self.edges = mw.CheckBox(
            text="show the edge indicator", tooltip="Near 1 where edges are kept."
        )
        self.reference = layer_choice(
            dock.viewer,
            SOURCES,
            True,
            label="reference",
            tooltip="A clean image, for PSNR, SNR and SSIM.",
        )
        self.verdict = note("The level of what was removed, against that of the noise.")
        self.widget = column(self.toggle, self.removed, self.edges, self.reference)
        dock.layer_choices.append(self.reference)
        dock.on_click(self.toggle, lambda: layers.toggle(dock.viewer))
        dock.viewer.bind_key(KEY, _toggle, overwrite=True)
        for widget in (self.removed, self.edges, self.reference):
            widget.changed.connect(self._assess)

    def fit_to(self, kind: type) -> None:
        self.edges.visible = kind is HalfQuadratic

    def judge(self, outcome: Outcome | None) -> None:
        self._outcome = outcome
        self._assess()

    def pause(self) -> None:
        if self._task:
            self._task.cancel()

    def _assess(self) -> None:
        self.pause()
        if self._outcome is None:
            self.verdict.value = ""
            return
        wanted = self.removed.value, self.edges.value, self.reference.value
        task = self._assessor.start(self._outcome, *wanted, self._tell, self._dock.worker.wake)
        self._task = self._dock.worker.watch(task, self._tell)

    def _tell(self, text: object) -> None:
        self.verdict.value = str(text)


def _toggle(viewer: object) -> None:
    """Before / after."""
    layers.toggle(source.bare(viewer))


class SweepPanel:
    def __init__(self, dock: "RestoreWidget") -> None:
        self._dock, self.sweep = dock, Sweep(dock.viewer)
        self.name = choice(self._names, label="parameter", tooltip="The parameter to vary.")
        self.ends = Numbers(
            "¼ to 4 times its value", label="from, to", tooltip="The lowest and the highest value."
        )
        self.count = mw.SpinBox(
            label="steps", min=2, max=64, value=9, tooltip="How many values, in equal ratios."
        )
        self.run = button("Sweep", "Restore what is on screen with each value, as a stack.")
        self.adopt = button("Adopt", "Put the value on screen into the form, and remove the stack.")
        self.widget = column(self.name, self.ends, self.count)
        self.buttons = row(self.run, self.adopt)
        dock.on_click(self.run, self._start)
        dock.on_click(self.adopt, self._adopt)
        events = dock.viewer.dims.events.point, dock.viewer.layers.events.removed
        dock.listeners += [(event, self._label) for event in events]
        self._label()

    def _names(self, _: object) -> list[str]:
        return [name for name, field in self._dock.form.fields.items() if isinstance(field, Level)]

    def _start(self) -> None:
        dock, name, count = self._dock, self.name.value, self.count.value
        layer, dataset, recipe = dock.source.layer, dock.source.dataset(), dock.recipe()
        ends = self.ends.get("from, to")
        if ends and (len(ends) != 2 or not 0 < min(ends) <= max(ends) < np.inf):
            raise ValueError(f"A sweep needs two numbers above 0, not {self.ends.value!r}.")
        dock.live.value = False
        task = self.sweep.start(layer, dataset, recipe, name, ends, count, dock.worker.wake)
        dock.occupy(task, lambda: (self.sweep.progress, f"Sweeping {name}…"), self._swept)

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
        value, field = self.sweep.value, self._dock.form.fields.get(self.sweep.name)
        if field is None:
            raise ValueError(f"The sweep was of {self.sweep.name}, which this model does not have.")
        field.put(value)
        self.sweep.writer.remove()
        self._dock.status.value = f"{self.sweep.name} is now {value:g}."
        self._dock.changed()


class ComparePanel:
    def __init__(self, dock: "RestoreWidget") -> None:
        self._dock, self.plot = dock, Plot.of(dock.viewer)
        self.shown = mw.CheckBox(
            text="convergence plot",
            value=True,
            tooltip="Beside the image. Runs of other models and solvers on it are added.",
        )
        self.up = choice(
            chart.UP, label="show", tooltip="'error' is the gap that the tolerance bounds."
        )
        self.across = choice(chart.ACROSS, label="against", tooltip="The horizontal axis.")
        self.clear = button("Clear", "Forget the runs in the plot.")
        self.csv = button("CSV…", "Save the histories of the runs in the plot.")
        self.png = button("Image…", "Save the plot as a PNG file.")
        self.widget, self.buttons = (
            column(self.shown, self.up, self.across),
            row(self.clear, self.csv, self.png),
        )
        for widget in (self.up, self.across):
            widget.changed.connect(self._redraw)
        self.shown.changed.connect(self._switch)
        dock.on_click(self.clear, self.plot.clear)
        dock.on_click(self.csv, lambda: self._export(".csv"))
        dock.on_click(self.png, lambda: self._export(".png"))

    def _redraw(self) -> None:
        self.plot.up, self.plot.across = self.up.value, self.across.value
        self.plot.redraw()

    def _switch(self) -> None:
        if not self.shown.value:
            self.plot.remove()
        elif self.plot.curves:
            self.plot.draw_lines(create=True)
            self.plot.draw_labels(create=True)

    def _export(self, suffix: str) -> None:
        if not self.plot.curves:
            raise ValueError("There is nothing to save yet: press Run first.")
        if path := ask_path(self._dock, suffix):
            content = chart.as_csv(self.plot.curves) if suffix == ".csv" else self.plot.picture()
            write_whole(path, content)


class RecipePanel:
    """The recipe that is saved or copied is the form's, with its automatic values filled in."""

    def __init__(self, dock: "RestoreWidget") -> None:
        self._dock = dock
        self.save = button(
            "Save…", "Save these settings as JSON, for scripts and the command line."
        )
        self.load = button("Load…", "Fill the form from a recipe or from a result file.")
        self.copy = button("Copy as Python", "Put a script that repeats this on the clipboard.")
        self.widget = row(self.save, self.load, self.copy)
        dock.on_click(self.save, self._save)
        dock.on_click(self.load, self._load)
        dock.on_click(self.copy, lambda: dock.resolve(self._copy))

    def _save(self) -> None:
        self._dock.recipe()
        if path := ask_path(self._dock, ".json"):

            def save(recipe: Recipe) -> None:
                recipe_files.save_recipe(path, recipe)
                self._dock.status.value = f"Saved {path.name}."

            self._dock.resolve(save)

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self._dock, "Load a recipe", "", "*.json;;*")
        if name:
            self._dock.put(recipe_files.load_recipe(name))
            self._dock.status.value = f"Loaded {Path(name).name}."

    def _copy(self, recipe: Recipe) -> None:
        layer = self._dock.source.layer
        QApplication.clipboard().setText(
            script.as_python(recipe, layer.name, layer.metadata.get(opening.PATH))
        )
        self._dock.status.value = "The script is on the clipboard."
