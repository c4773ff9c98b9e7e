"""The one widget that restores, whatever the model. It only assembles the panels of a session."""

from typing import Any, ClassVar

from napari.layers import Image

from napari_tv import models
from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.runs.preview import Preview
from napari_tv.viewer.runs.restoration import Restoration
from napari_tv.viewer.sources import meaning
from napari_tv.viewer.state.session import Session
from napari_tv.widgets.dock import Dock
from napari_tv.widgets.fields import folded, row
from napari_tv.widgets.model_form import ModelForm
from napari_tv.widgets.panels.compare import ComparePanel
from napari_tv.widgets.panels.folder import FolderPanel
from napari_tv.widgets.panels.judge import JudgePanel
from napari_tv.widgets.panels.model import ModelPanel
from napari_tv.widgets.panels.noise import NoisePanel
from napari_tv.widgets.panels.recipe import RecipePanel
from napari_tv.widgets.panels.run import RunPanel
from napari_tv.widgets.panels.save import SavePanel
from napari_tv.widgets.panels.split import SplitPanel
from napari_tv.widgets.panels.sweep import SweepPanel
from napari_tv.widgets.settings_form import SettingsForm


class RestoreWidget(Dock):
    """Assembles the panels. Scripts may drive it through its controls or its ``session``."""

    first_model: ClassVar[type[Model]] = models.Adaptive

    def __init__(self, napari_viewer: Any) -> None:
        session = Session(meaning.unwrapped(napari_viewer), self.first_model)
        super().__init__(session)
        self.session, self.runner, self.resolve = session, session.runner, session.resolve
        self._model, self._run, noise = ModelPanel(session), RunPanel(session), NoisePanel(session)
        self.model, self.noise, self.source.empty = self._model.choice, noise.readout, noise
        self.live, self.auto, self.run = self._run.live, self._run.auto, self._run.run
        self.pins = self._model.pins
        self.settings = SettingsForm(session.settings)
        self.judge, self.split = JudgePanel(session), SplitPanel(session)
        self.sweep, self.compare = SweepPanel(session), ComparePanel(session)
        self.recipes, self.folder = RecipePanel(session), FolderPanel(session)
        self.saver = SavePanel(session)
        self.sections = [
            folded("More settings", noise.button, self._model.rare, self.settings.rare),
            folded("Judge the result", self.split.shown, self.judge.widget),
            folded("Sweep a parameter", self.sweep.widget, self.sweep.buttons),
            folded("Plot and compare", self.compare.widget, self.compare.buttons),
            folded("Recipe and batch", self.recipes.widget, self.folder.widget),
        ]
        self._buttons = row(self.live, self.auto, self.run, self.cancel)
        usual = [self.source.widget, self.noise, self._model.widget, self.psf.widget]
        self.arrange(
            scrolling=[*usual, self.settings.destination, *self.sections],
            messages=[self.judge.verdict, self._run.caption],
            buttons=[self.judge.buttons, self.progress, self._buttons, self.saver.widget],
        )

    @property
    def form(self) -> ModelForm:
        return self._model.form

    @property
    def restoration(self) -> Restoration | None:
        """The run that began last."""
        return self.runner.current

    @property
    def preview(self) -> Preview:
        """The chosen layer's preview, which has no layer unless the preview is live."""
        previews, chosen = self.session.previews.of, self.session.sources.chosen
        return previews[chosen] if chosen in previews else Preview(self.viewer)

    def recipe(self, layer: Image | None = None) -> Recipe:
        """The recipe in the form, for one layer. By default that is the chosen one."""
        return self.session.recipe_in_form(layer)

    def put(self, recipe: Recipe) -> None:
        """Fill the form. Axes and spacing that cannot fit the image are left as they are."""
        self.session.load(recipe)

    def changed(self) -> None:
        """Read the model's form again."""
        self._model.send()

    def stop(self) -> None:
        self.split.shown.value = False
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
