"""Choosing the image, and correcting its axes and pixel size."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from napari.layers import Image

from napari_tv.io.units import symbol
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer.state import series
from napari_tv.viewer.state.sources import IMAGES
from napari_tv.viewer.state.workspace import Workspace
from napari_tv.widgets.axes_field import AxesField
from napari_tv.widgets.fields import (
    Numbers,
    Quiet,
    choice,
    column,
    layer_choice,
    note,
    stack,
    value_or_error,
)
from napari_tv.widgets.status import lock


class SourceForm:
    empty: Any
    """In the restore widget, the panel with the ``button`` that marks an empty region."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._sources, self._quiet = workspace, workspace.sources, Quiet()
        self._names: Sequence[str] = ()
        self.choice = layer_choice(
            workspace.viewer, IMAGES, False, label="image", tooltip="The layer to work on."
        )
        self.series = choice(
            self._series_choices,
            label="in this file",
            tooltip="The file holds several images: positions, scenes or wells. Choose one.",
        )
        self.axes = AxesField(self._relabel)
        self.spacing = Numbers(
            label="pixel size", tooltip="The spacing along each spatial axis, in their order above."
        )
        self.scope = note("What Run will restore.")
        self._rows = column(self.choice, self.series), column(self.spacing)
        self.series.visible = False
        self.widget = stack(self._rows[0], self.axes, self.axes.guess, self._rows[1], self.scope)
        self.choice.changed.connect(self._quiet.unless(self._choose))
        self.series.changed.connect(self._quiet.unless(self._choose_series))
        self.spacing.changed.connect(self._quiet.unless(self._respace))
        self._sources.listed.connect(self._relist)
        self._sources.changed.connect(self._show)
        lock(workspace.activity, self.series)
        workspace.activity.events.is_busy.connect(self._relist)

    @property
    def layer(self) -> Image:
        return self._sources.layer

    @property
    def layers(self) -> list[Image]:
        return self._sources.channels

    def dataset(self, layer: Image | None = None) -> Dataset:
        return self._sources.dataset(layer)

    def steps(self) -> list[float] | None:
        return self.spacing.get("The pixel size") or None

    def _series_choices(self, _: object) -> list[tuple[str, int]]:
        return [(f"{index + 1}: {name}", index) for index, name in enumerate(self._names)]

    def _choose(self) -> None:
        self._sources.choose(self.choice.value)

    def _choose_series(self) -> None:
        series.show(self._workspace, self.series.value)

    def _relabel(self) -> None:
        if self._sources.chosen is not None:
            self._sources.correct_axes(self.axes.value)

    def _respace(self) -> None:
        if self._sources.chosen is not None:
            with self._quiet:
                steps = value_or_error(partial(self.spacing.get, "The pixel size"))
                self._sources.correct_spacing(steps)

    def _relist(self) -> None:
        """Update the lists of layers and of the file's images, and the note on Run's scope."""
        chosen = self._sources.chosen
        several = series.of(chosen)
        with self._quiet:
            self.choice.reset_choices()
            if chosen is not None:
                self.choice.value = chosen
            if self._names != (names := several.names if several else ()):
                self._names = names
                self.series.reset_choices()
                self.series.visible = bool(several)
            if several and not self._workspace.activity.is_busy:
                self.series.value = several.shown
        self.scope.value = self._sources.scope()

    def _show(self) -> None:
        """Show the chosen layer's axes and spacing, but leave what the user is typing or
        mistyped."""
        image, mistakes = self._sources.image, self._sources.mistakes
        if self._quiet or mistakes:
            return
        with self._quiet:
            if image:
                self.axes.put(image.axes, image.data.shape, image.guessed)
            else:
                self.axes.put("", (), "")
            self.spacing.put(image.spacing if image else None)
            unit = f" ({symbol(image.unit)})" if image and image.unit else ""
            self.spacing.label = f"pixel size{unit}"
