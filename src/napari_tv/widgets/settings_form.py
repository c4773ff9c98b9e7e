"""The rest of a recipe, and where its result goes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui import widgets as mw
from magicgui.types import FileDialogMode

from napari_tv.io import files
from napari_tv.pipeline.recipe import BOUNDARIES, Recipe
from napari_tv.widgets.fields import Numbers, choice, column

_OUTPUTS = [("layer in memory", "memory"), ("lazy layer", "lazy"), ("file on disk", "disk")]


class SettingsForm:
    def __init__(self, changed: Callable[[], None]) -> None:
        self.boundary = choice(
            BOUNDARIES,
            label="boundary",
            tooltip="'open': the scene goes on beyond the frame. 'periodic': it wraps round.",
        )
        self.tol = Numbers(label="tolerance", tooltip="Stop when the relative gap is this small.")
        self.max_iter = Numbers(
            "auto", label="max iter", tooltip="Stop after this many at the latest."
        )
        self.output = choice(
            _OUTPUTS,
            label="result",
            tooltip="A lazy layer computes only what you look at. A file is written tile by tile.",
        )
        self.path = mw.FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            label="file",
            tooltip="A new .zarr, .tif or .ome.tif file.",
        )
        self.path.line_edit.min_width = 60
        self.path.choose_btn.text = "…"
        self.rare, self.destination = (
            column(self.boundary, self.tol, self.max_iter),
            column(self.output, self.path),
        )
        self.put(Recipe())
        self._arrange()
        self.output.changed.connect(self._arrange)
        for widget in (self.boundary, self.tol, self.max_iter):
            widget.changed.connect(lambda: changed())

    def _arrange(self) -> None:
        self.path.visible = self.output.value == "disk"

    def get(self) -> dict[str, Any]:
        if len(tol := self.tol.get("tolerance")) != 1:
            raise ValueError(f"tolerance must be a number such as 0.001, not {self.tol.value!r}.")
        most = self.max_iter.get("max iter")
        if most[1:] or not all(n.is_integer() for n in most):
            raise ValueError(f"max iter must be a whole number, not {self.max_iter.value!r}.")
        return {
            "boundary": self.boundary.value,
            "tol": tol[0],
            "max_iter": int(most[0]) if most else None,
        }

    def put(self, recipe: Recipe) -> None:
        self.boundary.value = recipe.boundary
        self.max_iter.value = str(recipe.max_iter or "")
        self.tol.put(recipe.tol)

    def targets(self, count: int) -> Sequence[str | Path]:
        """For so many channels. Each has a file of its own, with its number in the name."""
        if self.output.value != "disk":
            return [str(self.output.value)] * count
        if not (name := self.path.line_edit.value.strip()):
            raise ValueError("Choose the file to write, such as result.zarr or result.tif.")
        path = Path(name).expanduser()
        suffix = files.suffix(path)
        stem = path.name[: len(path.name) - len(suffix)]
        return (
            [path.with_name(f"{stem}_c{k}{suffix}") for k in range(count)] if count > 1 else [path]
        )
