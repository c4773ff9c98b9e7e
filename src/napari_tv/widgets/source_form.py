"""Choosing the image, and correcting its axes and spacing."""

from collections.abc import Callable

from magicgui import widgets as mw
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io.image import StoredImage
from napari_tv.io.units import Size, convert, symbol
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer import source
from napari_tv.widgets.empty_region import EmptyRegion
from napari_tv.widgets.fields import Numbers, column, layer_choice

SOURCES = (None, "result", "degraded")
_WATCHED = ("data", "scale", "units", "axis_labels")


class SourceForm:
    """``changed`` is told whether the pixels, or what they mean, are new."""

    def __init__(self, viewer: ViewerModel, changed: Callable[[bool], None]) -> None:
        self._changed, self._quiet = changed, False
        self._followed: Image | None = None
        self._dataset: Dataset | None = None
        self.choice = layer_choice(
            viewer, SOURCES, False, label="image", tooltip="The layer to work on."
        )
        self.axes = mw.LineEdit(
            label="axes",
            tooltip="A letter for each axis. Z, Y and X are smoothed together; S (colour) shares "
            "its edges; T, C and others hold independent images.",
        )
        self.spacing = Numbers(label="spacing", tooltip="The pixel size along each spatial axis.")
        self.empty = EmptyRegion(viewer, self._measure_anew)
        self.widget = column(self.choice, self.axes, self.spacing)
        if viewer.layers.selection.active in self.choice.choices:
            self.choice.value = viewer.layers.selection.active
        self.choice.changed.connect(self.follow)
        self.axes.changed.connect(self._relabel)
        self.spacing.changed.connect(self._respace)

    @property
    def layer(self) -> Image:
        if self.choice.value is None:
            raise ValueError("Open an image first, for example from File > Open Sample.")
        return source.bare(self.choice.value)

    def follow(self) -> None:
        """Read the chosen layer, if it is another than before, and keep up with its changes."""
        layer = self.choice.value
        if layer is not self._followed:
            self.release()
            self._followed = layer
            for name in _WATCHED if layer else ():
                getattr(layer.events, name).connect(self._read)
            self._read()

    def release(self) -> None:
        for name in _WATCHED if self._followed else ():
            getattr(self._followed.events, name).disconnect(self._read)  # type: ignore[union-attr]
        self._followed = self._dataset = None

    def _read(self, event: object = None) -> None:
        layer, self._dataset = self._followed, None
        same_axes = (
            getattr(event, "type", "") == "data"
            and layer
            and len(self.axes.value) == len(source.levels(layer)[0].shape)
        )
        if not same_axes:
            self.put(source.describe(layer) if layer else None)
        self._changed(True)

    def put(self, image: StoredImage | None) -> None:
        self._quiet = True
        self.axes.value = image.axes if image else ""
        self.spacing.put(image.spacing if image else None)
        self.spacing.label = (
            f"spacing ({symbol(image.unit)})" if image and image.unit else "spacing"
        )
        self._quiet = False

    def _relabel(self) -> None:
        if self._quiet or self._followed is None:
            return
        try:
            image = source.describe(self.layer).relabelled(self.axes.value.strip())
        except ValueError:
            pass  # The user is still typing. It is reported when the form is read.
        else:
            self._quiet = True
            self.spacing.put(image.spacing)
            self._quiet = False
        self._changed(True)

    def _measure_anew(self) -> None:
        self._dataset = None
        self._changed(True)

    def _respace(self) -> None:
        if not self._quiet:
            self._changed(False)

    def dataset(self) -> Dataset:
        axes = self.axes.value.strip()
        if self._dataset is None or self._dataset.layout.axes != axes.upper():
            self._dataset = Dataset(source.levels(self.layer)[0], axes, self.empty.box(self.layer))
        return self._dataset

    def steps(self) -> list[float] | None:
        return self.spacing.get("spacing") or None

    def micrometres(self) -> list[float]:
        """The spacing, for optics. Without a unit it is taken to be in micrometres."""
        unit = source.describe(self.layer).unit
        return [convert(Size(step, unit), "micrometer") for step in self.steps() or ()]
