"""The one widget that restores, whatever the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from magicgui import widgets as mw
from napari.layers import Image
from napari.utils.notifications import show_warning
from qtpy.QtCore import QTimer

from napari_tv import models
from napari_tv.models import MODELS, Adaptive
from napari_tv.models.base import Model
from napari_tv.noise.model import Noise
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer import plot, source
from napari_tv.viewer.assess import Outcome, summary
from napari_tv.viewer.preview import Preview
from napari_tv.viewer.restoration import Restoration
from napari_tv.viewer.task import Task
from napari_tv.viewer.warmup import warm
from napari_tv.widgets.dock import Dock
from napari_tv.widgets.fields import button, choice, column, folded, note, row, stack
from napari_tv.widgets.model_form import ModelForm
from napari_tv.widgets.panels.compare import ComparePanel
from napari_tv.widgets.panels.folder import FolderPanel
from napari_tv.widgets.panels.judge import JudgePanel
from napari_tv.widgets.panels.recipe import RecipePanel
from napari_tv.widgets.panels.save import SavePanel
from napari_tv.widgets.panels.split import SplitPanel
from napari_tv.widgets.panels.sweep import SweepPanel
from napari_tv.widgets.runner import Runner
from napari_tv.widgets.settings_form import SettingsForm

_MOST_LINES = 4


class RestoreWidget(Dock):
    first_model: ClassVar[type[Model]] = Adaptive

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.preview = Preview(self.viewer, self.worker.wake, self._previewed)
        self._fellow_previews: dict[Image, Preview] = {}
        self.runner = Runner(self.activity, self._restored)
        self._preparation: Task | None = None
        self._forms: dict[type[Model], ModelForm] = {}
        self._preparer = QTimer(self, interval=0, singleShot=True, timeout=self._prepare)
        self._follower = QTimer(self, interval=0, singleShot=True, timeout=self._follow)

        self.model = choice(
            [(kind.title, kind) for kind in MODELS.values()],
            value=self.first_model,
            label="model",
            tooltip="The first needs no tuning. The others are the classical models.",
        )
        self.noise = note("The noise that was found in the image. Override it under More settings.")
        self.settings = SettingsForm(self.changed)
        self._usual, self._rare, self._choice = stack(), stack(), column(self.model)
        self.live = mw.CheckBox(
            text="Live preview", tooltip="Restore what is on screen as you tune."
        )
        self.auto = button("Auto", "Put the values that suit this image into the form.")
        self.run = button("Run", "Restore the selected layers; or the part in a drawn rectangle.")
        self.cancel, self.progress = self.activity.cancel, self.activity.bar
        self._add_panels()
        self._buttons = row(self.live, self.auto, self.run, self.cancel)

        self.model.changed.connect(self._switch)
        self.live.changed.connect(self._switch_preview)
        self.status.on_click(self.source.empty.button, self._mark_empty)
        self.listeners.append((self.viewer.layers.events.removed, self.source.empty.on_removed))
        self.status.on_click(self.auto, self._fill)
        self.status.on_click(self.run, self._start)
        camera, dims = self.viewer.scene.camera.events, self.viewer.dims.events
        moves = camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay
        self.listeners += [(e, self._moved) for e in (*moves, self.viewer.canvas.events.size)]
        self.listeners.append((self.viewer.layers.events, self._on_layers))
        self._switch()
        usual = [self.source.widget, self.noise, self._choice, self._usual, self.psf.widget]
        self.arrange(
            [*usual, self.settings.destination, *self.sections],
            [self._buttons, self.progress, self.saver.widget, self.judge.verdict],
        )

    def _add_panels(self) -> None:
        self.judge = JudgePanel(self.viewer, self.worker, self.status)
        self.sweep = SweepPanel(
            self.viewer,
            self.source,
            self.worker,
            self.status,
            self.activity,
            lambda: self.form,
            self.recipe,
        )
        self.compare = ComparePanel(self.viewer, self.status)
        self.recipes = RecipePanel(self.source, self.status, self.recipe, self.put, self.resolve)
        self.split = SplitPanel(self.viewer, self, self.status)
        self.saver = SavePanel(self.viewer, self.source, self.worker, self.status, self.activity)
        self.folder = FolderPanel(self.worker, self.status, self.activity, self._for_other_files)
        self.add_helper(self.judge.reference)
        self.listeners += self.sweep.listeners + self.split.listeners
        changes = self.viewer.layers.events.removed, self.viewer.layers.selection.events.changed
        self.listeners += [(event, self.saver.refresh) for event in changes]
        self.activity.locked += [self.run, self.sweep.run, self.live]
        self.activity.on_start.append(self._end_preview)
        self.sections = [
            folded("More settings", self.source.empty.button, self._rare, self.settings.rare),
            folded("Judge the result", self.split.shown, self.judge.widget),
            folded("Sweep a parameter", self.sweep.widget, self.sweep.buttons),
            folded("Plot and compare", self.compare.widget, self.compare.buttons),
            folded("Recipe and batch", self.recipes.widget, self.folder.widget),
        ]

    @property
    def form(self) -> ModelForm:
        kind = self.model.value
        if kind not in self._forms:
            self._forms[kind] = form = ModelForm(kind, self.changed)
            self._usual.layout().addWidget(form.usual)
            self._rare.layout().addWidget(form.rare)
            self._scale(form)
        return self._forms[kind]

    @property
    def restoration(self) -> Restoration | None:
        """The latest."""
        return self.runner.current

    def _form_recipe(self) -> Recipe:
        axes, spacing = self.source.dataset().layout.axes, self.source.steps()
        return Recipe(self.form.get(), self.psf.get(), axes, spacing, **self.settings.get())

    def recipe(self, layer: Image | None = None) -> Recipe:
        """By default for the chosen layer. Of several values, each channel's layer has its own."""
        recipe, together = self._form_recipe(), self.source.layers
        if len(together) == 1 or "C" in (recipe.axes or ""):
            return recipe
        return recipe.for_channel(together.index(layer or self.source.layer), len(together))

    def _for_other_files(self) -> Recipe:
        """Each file has its own axes and spacing, unless the user had to correct them here."""
        if self.source.choice.value is None:
            return Recipe(self.form.get(), self.psf.get(), **self.settings.get())
        recipe, corrected = (
            self._form_recipe(),
            self.source.layer.metadata.get(source.CORRECTIONS, {}),
        )
        return replace(
            recipe,
            axes=recipe.axes if "axes" in corrected else None,
            spacing=recipe.spacing if "steps" in corrected else None,
        )

    def put(self, recipe: Recipe) -> None:
        """Fill the form. Axes and spacing that cannot fit the image are left as they are."""
        self.model.value = type(recipe.model)
        self.form.put(recipe.model)
        self.psf.put(recipe.psf)
        self.settings.put(recipe)
        if self.source.choice.value is not None:
            image = source.describe(self.source.layer)
            recipe = image.adapted(recipe)
            self.source.put(recipe.axes, recipe.spacing)
            if recipe.spacing and (
                remark := image.relabelled(recipe.axes).spacing_remark(recipe.spacing)
            ):
                show_warning(f"{self.source.layer.name}: {remark}.")
        self._preparer.start()
        self.changed()

    # The model and the image

    def _switch(self) -> None:
        current = self.form
        for form in self._forms.values():
            form.usual.setVisible(form is current)
            form.rare.setVisible(form is current)
        self.judge.fit_to(current.kind)
        self._offer_frames()
        self.sweep.name.reset_choices()
        self._preparer.start()
        self.changed()

    def _scale(self, form: ModelForm) -> None:
        if (layer := self.source.choice.value) is not None:
            form.fit_to(layer.contrast_limits[1] - layer.contrast_limits[0])

    def _offer_frames(self) -> None:
        """With no image, the form may be for a folder of movies."""
        try:
            has_frames = self.source.dataset().layout.length("T") > 1
        except ValueError:
            has_frames = self.source.choice.value is None
        self.form.offer_frames(has_frames)

    def source_changed(self, new: bool) -> None:
        if new:
            layer = self.source.choice.value
            for form in self._forms.values():
                self._scale(form)
            if layer is None:
                self.live.value = False
            elif (self.settings.output.value == "memory") == source.is_on_demand(layer):
                self.settings.output.value = "lazy" if source.is_on_demand(layer) else "memory"
            self.noise.value = ""
            self.judge.judge(None)
            self._preparer.start()
        self._offer_frames()
        self.saver.refresh()
        self.changed()

    def _prepare(self) -> None:
        """In the background: estimate the noise, and compile the kernels that Run will need."""
        if self._preparation:
            self._preparation.cancel()
        try:
            dataset = self.source.dataset()
        except ValueError:
            dataset = None
        model, is_blurred = self._to_compile()

        def work(task: Task) -> None:
            if dataset:
                found = tuple(map(dataset.sample.noise, range(dataset.layout.length("C"))))
                task.post("noise", partial(self._show_noise, found))
            warm(model, dataset.layout if dataset else None, is_blurred)
            plot.warm()

        task = Task(work, self.worker.wake).start()
        self._preparation = self.worker.watch(
            task, lambda error: setattr(self.noise, "value", str(error))
        )

    def _to_compile(self) -> tuple[Model, bool]:
        """The form's model with values that suit any image, and whether it deblurs."""
        default, is_blurred = self.form.kind(), self.psf.kind.value != "none"
        try:
            values = self.form.get().values()
            kept = {k: v for k, v in values.items() if isinstance(v, bool | str)}
            return replace(default, **kept), is_blurred
        except (TypeError, ValueError):
            return default, is_blurred

    def _mark_empty(self) -> None:
        self.source.empty.start(self.source.layer)
        self.status.say("Drag a rectangle over a part that holds nothing but noise.")

    def _show_noise(self, found: tuple[Noise, ...]) -> None:
        names = [f"Noise in channel {k}" for k in range(len(found))] if found[1:] else ["Noise"]
        lines = [f"{name}: {noise.in_words()}" for name, noise in zip(names, found, strict=True)]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = ["…"]
        if self.source.dataset().sample.empty:
            lines.append("It was measured in the marked region.")
        remarks = dict.fromkeys(remark for noise in found for remark in noise.remarks())
        self.noise.value = "\n".join([*lines, *list(remarks)[:2]])
        if "noise" in self.form.fields:
            self.form.fields["noise"].suggest(found)

    def resolve(self, then: Callable[[list[Recipe]], None]) -> None:
        """Fill in the automatic values of each source's recipe, in the background."""
        asked = [(self.source.dataset(layer), self.recipe(layer)) for layer in self.source.layers]

        def work(task: Task) -> None:
            task.post("", partial(then, [dataset.resolve(recipe) for dataset, recipe in asked]))

        self.worker.watch(Task(work, self.worker.wake).start(), self.status.fail)

    def _fill(self) -> None:
        def fill(recipes: list[Recipe]) -> None:
            resolved = Recipe.joined(recipes) if recipes[1:] else recipes[0]
            if type(resolved.model) is self.form.kind:
                self.form.put(resolved.model)
                self.status.say("The form holds the estimated values.")
                self.changed()

        self.form.forget()
        self.resolve(fill)

    # The preview

    def changed(self) -> None:
        self._moved()

    def _moved(self, _: object = None) -> None:
        if self.live.value:
            self._follower.start()

    def _on_layers(self, event: Any) -> None:
        if event.type == "removed" and event.value is self.preview.writer.layer:
            self.live.value = False
        elif event.type == "set_data" and getattr(event.sources[0], "multiscale", False):
            self._moved()  # napari picks a level only when it draws.

    def _end_preview(self) -> None:
        self.live.value = False

    def _switch_preview(self) -> None:
        if self.live.value:
            self._moved()
        else:
            self.preview.stop()
            self._preview_fellows([])

    def _follow(self) -> None:
        if not self.live.value:
            return
        try:
            task = self.preview.request(self.source.layer, self.source.dataset(), self.recipe())
            self._preview_fellows([x for x in self.source.layers if x is not self.source.layer])
        except (TypeError, ValueError) as error:  # No notifications while the user is typing.
            self.preview.pause()
            self.status.say(error)
            return
        if task:
            self.judge.pause()
            self.worker.watch(task, self.status.say)

    def _preview_fellows(self, fellows: list[Image]) -> None:
        for layer in set(self._fellow_previews) - set(fellows):
            self._fellow_previews.pop(layer).stop()
        for layer in fellows:
            if layer not in self._fellow_previews:
                self._fellow_previews[layer] = Preview(
                    self.viewer, self.worker.wake, lambda _: None
                )
            asked = layer, self.source.dataset(layer), self.recipe(layer)
            if task := self._fellow_previews[layer].request(*asked):
                self.worker.watch(task, self.status.say)

    def _previewed(self, outcome: Outcome) -> None:
        self.form.suggest(outcome.recipe.model)
        self.split.refresh()
        self.status.say(f"Preview: {summary(outcome.result, outcome.seconds)}")
        self.judge.judge(outcome)

    # Long work

    def _restoration(self, layer: Image, output: str | Path) -> Restoration:
        limit = self.source.limit(layer)
        return Restoration(
            self.viewer,
            layer,
            self.source.dataset(layer),
            self.recipe(layer),
            output,
            self.compare.shown.value,
            self.worker.wake,
            limit.region if limit else None,
        )

    def _start(self) -> None:
        together = self.source.layers
        outputs = self.settings.targets(len(together))
        restorations = list(map(self._restoration, together, outputs))
        self.live.value = False
        self.judge.judge(None)
        self.runner.start(restorations)

    def _restored(self, restoration: Restoration) -> None:
        self.saver.refresh()
        self.split.refresh()
        if restoration.resolved and restoration.source is self.source.choice.value:
            self.form.suggest(restoration.resolved.model)
            self.judge.judge(restoration.outcome)

    def stop(self) -> None:
        self.live.value = self.split.shown.value = False
        self._preparer.stop()
        super().stop()


# For the manifest: the same widget, opening on each model.


class AdaptiveWidget(RestoreWidget):
    first_model = models.Adaptive


class ROFWidget(RestoreWidget):
    first_model = models.ROF


class TGVWidget(RestoreWidget):
    first_model = models.TGV


class SecondOrderTVWidget(RestoreWidget):
    first_model = models.SecondOrderTV


class RelaxedTVWidget(RestoreWidget):
    first_model = models.RelaxedTV


class HalfQuadraticWidget(RestoreWidget):
    first_model = models.HalfQuadratic


class PacketTVWidget(RestoreWidget):
    first_model = models.PacketTV


class PacketThresholdWidget(RestoreWidget):
    first_model = models.PacketThreshold


class RichardsonLucyWidget(RestoreWidget):
    first_model = models.RichardsonLucy
