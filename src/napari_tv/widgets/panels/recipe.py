"""Saving, loading and copying a recipe."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from napari.layers import Image
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_tv.io import recipe_files, script
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.sources import provenance
from napari_tv.viewer.state.session import Session
from napari_tv.widgets.dialogs import ask_path
from napari_tv.widgets.fields import button, row
from napari_tv.widgets.status import on_click


class RecipePanel:
    """Saves or copies the form's recipe with its automatic values filled in, and loads one."""

    def __init__(self, session: Session) -> None:
        self._session, self._status = session, session.status
        self.save = button(
            "Save…", "Save these settings as JSON, for scripts and the command line."
        )
        self.load = button("Load…", "Fill the form from a recipe or from a result file.")
        self.copy = button("Copy as Python", "Put a script that repeats this on the clipboard.")
        self.widget = row(self.save, self.load, self.copy)
        on_click(self._status, self.save, self._save)
        on_click(self._status, self.load, self._load)
        on_click(self._status, self.copy, self._ask_copy)

    def _save(self) -> None:
        self._session.recipe()  # A mistake in the form is reported before the dialog opens.
        if path := ask_path(self.widget.native, ".json"):

            def save(recipes: list[Recipe]) -> None:
                recipe = recipes[0]
                if recipes[1:]:  # Where the channels lie among its axes is for each file to say.
                    recipe = replace(Recipe.joined(recipes), axes=None)
                recipe_files.save_recipe(path, recipe)
                self._status.say(f"Saved {path.name}.")

            self._session.resolve(save)

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self.widget.native, "Load a recipe", "", "*.json;;*")
        if name:
            self._session.load(recipe_files.load_recipe(name))
            self._status.say(f"Loaded {Path(name).name}.")

    def _ask_copy(self) -> None:
        self._session.resolve(partial(self._copy, self._session.sources.channels))

    def _copy(self, channels: list[Image], recipes: list[Recipe]) -> None:
        tags = [f"_{k}" for k in range(len(recipes))] if recipes[1:] else [""]
        scripts = [
            script.as_python(recipe, layer.name, provenance.part(layer), tag)
            for recipe, layer, tag in zip(recipes, channels, tags, strict=True)
        ]
        QApplication.clipboard().setText("\n".join(scripts))
        self._status.say("The script is on the clipboard.")
