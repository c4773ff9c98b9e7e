"""Choosing the images, and correcting their axes and spacing."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import ref

from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io.image import StoredImage
from napari_tv.io.units import symbol
from napari_tv.pipeline.axes import Layout
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer import layers, marking, provenance, source
from napari_tv.widgets.axes_field import AxesField
from napari_tv.widgets.empty_region import EmptyRegion
from napari_tv.widgets.fields import Numbers, column, layer_choice, note, stack

SOURCES = (None, "result", "degraded")
_WATCHED = ("data", "scale", "units", "axis_labels")


class SourceForm:
    """It follows the selection, in which a result stands for its source. Other selected layers of
    the same shape are the chosen one's fellow channels.

    ``changed`` is told whether the pixels, or what they mean, are new.
    """

    def __init__(self, viewer: ViewerModel, changed: Callable[[bool], None]) -> None:
        self._viewer, self._changed, self._quiet = viewer, changed, False
        self._followed: Image | None = None
        self._before: Callable[[], Image | None] = lambda: None
        self._selected: list[Image] = []
        self._datasets: dict[Image, Dataset] = {}
        self.helpers: list[Any] = []
        """Choices of layers that are no images to restore, such as a bead or a reference."""
        self.choice = layer_choice(
            viewer, SOURCES, False, label="image", tooltip="The layer to work on."
        )
        self.axes = AxesField(self._relabel)
        self.spacing = Numbers(label="spacing", tooltip="The pixel size along each spatial axis.")
        self.empty = EmptyRegion(viewer, self._measure_anew)
        self.scope = note("What Run will restore.")
        self._rows = column(self.choice), column(self.spacing)
        self.widget = stack(self._rows[0], self.axes, self.axes.guess, self._rows[1], self.scope)
        self._take_selection()
        self.choice.changed.connect(self.follow)
        self.spacing.changed.connect(self._respace)

    @property
    def layer(self) -> Image:
        if self.choice.value is None:
            raise ValueError("Open an image first, for example from File > Open Sample.")
        return source.bare(self.choice.value)

    @property
    def layers(self) -> list[Image]:
        """The chosen layer and its fellow channels, from the lowest up."""
        chosen = self.layer
        if chosen not in self._selected:
            return [chosen]
        shape = source.levels(chosen)[0].shape
        alike = [x for x in self._selected if source.levels(x)[0].shape == shape]
        return [layer for layer in alike if layer in self._viewer.layers]

    # The selection

    def _stands_for(self, layer: Any) -> Any:
        return layer if layers.role(layer) in (None, "degraded") else layers.source_of(layer)

    def _take_selection(self) -> None:
        wanted = set(map(self._stands_for, self._viewer.layers.selection))
        wanted -= {box.value for box in self.helpers}
        selected = [layer for layer in self.choice.choices if layer in wanted]
        if selected and selected != self._selected:
            self._selected = selected
            if self.choice.value not in selected:
                self.choice.value = selected[0]

    def follow_selection(self, _: object = None) -> None:
        if layers.is_rearranging(self._viewer):
            return
        before = self._selected
        self._take_selection()
        if self._selected is not before:
            self._forget_others()
            self._changed(False)
        self.show_scope()

    def select_channels(self, opened: Any) -> None:
        """napari selects only the last channel of a file that it has opened."""
        part = opened.metadata.get(provenance.PART) if layers.role(opened) is None else None
        if not (part and part["channel"]) or opened not in self._viewer.layers:
            return
        index = self._viewer.layers.index(opened)
        fellows = self._viewer.layers[max(index - part["channel"][1], 0) : index + 1]
        self._viewer.layers.selection = {x for x in fellows if provenance.path(x) == part["path"]}

    def step_back(self, helper: Any) -> None:
        """A layer that was opened to serve as a helper became the source on its way."""
        if helper is self.choice.value and (before := self._before()) in self.choice.choices:
            self.choice.value = before

    def show_scope(self, _: object = None) -> None:
        lines = []
        with suppress(ValueError):
            if (count := len(self.layers)) > 1:
                lines.append(f"The {count} selected layers are restored together.")
            if limit := self.limit(self.layer):
                lines.append(
                    f"Run is limited to the rectangle in '{limit.shapes.name}'. "
                    "Hide that layer to restore all."
                )
        self.scope.value, self.scope.visible = "\n".join(lines), bool(lines)

    def limit(self, layer: Image) -> marking.Limit | None:
        return marking.limit(self._viewer, layer, source.describe(layer).axes)

    # The chosen layer

    def follow(self) -> None:
        """Read the chosen layer, if it is another than before, and keep up with its changes."""
        layer = self.choice.value
        if layer is not self._followed:
            if self._followed is not None:
                self._before = ref(self._followed)
            self.release()
            self._followed = layer
            for name in _WATCHED if layer else ():
                getattr(layer.events, name).connect(self._read)
            self._read()

    def release(self) -> None:
        for name in _WATCHED if self._followed else ():
            getattr(self._followed.events, name).disconnect(self._read)  # type: ignore[union-attr]
        self._followed, self._datasets = None, {}

    def _forget_others(self) -> None:
        self._datasets = {x: own for x, own in self._datasets.items() if x is self._followed}

    def _read(self, _: object = None) -> None:
        self._datasets = {}
        self._show(source.describe(self._followed) if self._followed else None)
        self.show_scope()
        self._changed(True)

    def _show(self, image: StoredImage | None) -> None:
        self._quiet = True
        if image:
            self.axes.put(image.axes, image.data.shape, image.guessed)
        else:
            self.axes.put("", (), "")
        self.spacing.put(image.spacing if image else None)
        self.spacing.label = (
            f"spacing ({symbol(image.unit)})" if image and image.unit else "spacing"
        )
        self._quiet = False

    def put(self, axes: str | None, spacing: Any) -> None:
        """As if the user had corrected them."""
        if axes and axes != self.axes.value:
            self.axes.value = axes
        if spacing and tuple(spacing) != source.describe(self.layer).spacing:
            self.spacing.put(spacing)
            self._respace()

    def _relabel(self) -> None:
        if self._followed is None:
            return
        with suppress(ValueError):  # It is reported when the form is read.
            Layout.of(tuple(source.levels(self.layer)[0].shape), self.axes.value)
            for layer in self.layers:
                source.correct_axes(layer, self.axes.value)
            self._show(source.describe(self.layer))
        self._changed(True)

    def _measure_anew(self) -> None:
        self._datasets = {}
        self._changed(True)

    def _respace(self) -> None:
        if self._quiet or self._followed is None:
            return
        with suppress(ValueError):  # The user is still typing.
            steps, image = self.steps() or [], source.describe(self.layer)
            if len(steps) == len(image.spacing) and all(0 < step < float("inf") for step in steps):
                for layer in self.layers:
                    source.correct_spacing(layer, steps, image.unit)
        self._changed(False)

    def dataset(self, layer: Image | None = None) -> Dataset:
        """By default the chosen layer's."""
        layer, axes = layer or self.layer, self.axes.value
        data, known = source.levels(layer)[0], self._datasets.get(layer)
        if known is None or known.layout.axes != axes or known.data is not data:
            self._datasets[layer] = Dataset(data, axes, self.empty.box(self.layer))
        return self._datasets[layer]

    def steps(self) -> list[float] | None:
        return self.spacing.get("spacing") or None
