"""The rest of a recipe, and where its result goes."""

from typing import Any

from magicgui import widgets as mw
from magicgui.types import FileDialogMode

from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.viewer.state.settings import Settings
from napari_tv.widgets.fields import Numbers, Quiet, choice, column, value_or_error

_OUTPUTS = [("a new layer", "memory"), ("computed as you look", "lazy"), ("a file on disk", "disk")]


class SettingsForm:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._quiet = settings, Quiet()
        self.boundary = choice(
            BOUNDARIES,
            label="border",
            tooltip="'open': the scene goes on beyond the frame. 'periodic': it wraps round.",
        )
        self.tol = Numbers(
            label="tolerance",
            tooltip="Smaller is more exact, and slower. The solver stops when its relative gap is "
            "this small.",
        )
        self.max_iter = Numbers(
            "auto", label="iteration limit", tooltip="Stop after this many at the latest."
        )
        self.output = choice(
            _OUTPUTS,
            label="result",
            tooltip="For data beyond the memory: a lazy layer computes only what you look at, and "
            "a file is written tile by tile.",
        )
        self.path = mw.FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            label="file",
            tooltip="A new .zarr, .tif or .ome.tif file.",
        )
        self.path.line_edit.min_width = 60
        self.path.choose_btn.text = "…"
        self.rare = column(self.boundary, self.tol, self.max_iter)
        self.destination = column(self.output, self.path)
        self._show_solver()
        self._show_output()
        for widget in (self.boundary, self.tol, self.max_iter):
            widget.changed.connect(self._quiet.unless(self._send))
        self.output.changed.connect_setattr(settings, "output", maxargs=1)
        self.path.line_edit.changed.connect_setattr(settings, "path", maxargs=1)
        settings.events.solver.connect(self._quiet.unless(self._show_solver))
        settings.events.output.connect(self._show_output)

    def get(self) -> dict[str, Any]:
        if len(tol := self.tol.get("tolerance")) != 1:
            raise ValueError(f"tolerance must be a number such as 0.001, not {self.tol.value!r}.")
        most = self.max_iter.get("The iteration limit")
        if most[1:] or not all(n.is_integer() and n > 0 for n in most):
            raise ValueError(
                f"The iteration limit must be a whole number above 0, not {self.max_iter.value!r}."
            )
        return {
            "boundary": self.boundary.value,
            "tol": tol[0],
            "max_iter": int(most[0]) if most else None,
        }

    def _send(self) -> None:
        with self._quiet:
            self._settings.solver = value_or_error(self.get)

    def _show_solver(self) -> None:
        if not isinstance(solver := self._settings.solver, Exception):
            recipe = Recipe(**solver)
            with self._quiet:
                self.boundary.value = recipe.boundary
                self.max_iter.value = str(recipe.max_iter or "")
                self.tol.put(recipe.tol)

    def _show_output(self) -> None:
        self.output.value = self._settings.output
        self.path.visible = self._settings.output == "disk"
