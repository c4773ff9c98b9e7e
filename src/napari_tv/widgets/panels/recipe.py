"""Saving, loading and copying a recipe."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_tv.io import recipe_files, script
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer import provenance
from napari_tv.widgets.dialogs import ask_path
from napari_tv.widgets.fields import button, row
from napari_tv.widgets.source_form import SourceForm
from napari_tv.widgets.status import Status


class RecipePanel:
    """The recipe that is saved or copied is the form's, with its automatic values filled in."""

    def __init__(
        self,
        sources: SourceForm,
        status: Status,
        get: Callable[[], Recipe],
        put: Callable[[Recipe], None],
        resolve: Callable[[Callable[[list[Recipe]], None]], None],
    ) -> None:
        """``get`` reads the form and ``put`` fills it. ``resolve`` hands each source's recipe,
        with its automatic values, to a function."""
        self._sources, self._status = sources, status
        self._get, self._put, self._resolve = get, put, resolve
        self.save = button(
            "Save…", "Save these settings as JSON, for scripts and the command line."
        )
        self.load = button("Load…", "Fill the form from a recipe or from a result file.")
        self.copy = button("Copy as Python", "Put a script that repeats this on the clipboard.")
        self.widget = row(self.save, self.load, self.copy)
        status.on_click(self.save, self._save)
        status.on_click(self.load, self._load)
        status.on_click(self.copy, lambda: resolve(self._copy))

    def _save(self) -> None:
        self._get()  # A mistake in the form is reported before the dialog opens.
        if path := ask_path(self.widget.native, ".json"):

            def save(recipes: list[Recipe]) -> None:
                recipe = recipes[0]
                if recipes[1:]:  # Where the channels lie among its axes is for each file to say.
                    recipe = replace(Recipe.joined(recipes), axes=None)
                recipe_files.save_recipe(path, recipe)
                self._status.say(f"Saved {path.name}.")

            self._resolve(save)

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self.widget.native, "Load a recipe", "", "*.json;;*")
        if name:
            self._put(recipe_files.load_recipe(name))
            self._status.say(f"Loaded {Path(name).name}.")

    def _copy(self, recipes: list[Recipe]) -> None:
        tags = [f"_{k}" for k in range(len(recipes))] if recipes[1:] else [""]
        scripts = [
            script.as_python(recipe, layer.name, provenance.part(layer), tag)
            for recipe, layer, tag in zip(recipes, self._sources.layers, tags, strict=True)
        ]
        QApplication.clipboard().setText("\n".join(scripts))
        self._status.say("The script is on the clipboard.")
