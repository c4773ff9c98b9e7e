"""The image that is worked on, with its channel layers, and what its axes mean."""

from collections.abc import Callable, Collection, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from napari.components import ViewerModel
from napari.layers import Image, Shapes
from psygnal import Signal

from napari_tv.io.image import StoredImage
from napari_tv.pipeline.axes import Layout
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer.display import layers, marking
from napari_tv.viewer.runs import records
from napari_tv.viewer.sources import channels, meaning, provenance
from napari_tv.viewer.state.settings import checked

IMAGES = (None, "result", "degraded")
"""The roles of the layers that can be chosen by name."""
EMPTY_REGION = "empty region"
_NO_IMAGE = "Open an image first, for example from File > Open Sample."


class Sources:
    """Follows the viewer's selection, and says which image layers it stands for.

    A selected layer that we made stands for its source, unless its role is one of ``originals``.
    One source is ``chosen``: the form shows its axes and spacing. The other selected sources of the
    same shape are restored with it, as its channels.

    ``changed`` is emitted when the channels, their pixels or their meaning are new. ``listed`` is
    emitted when the layers on offer, or the scope of a Run, may have changed.
    """

    changed = Signal()
    listed = Signal()

    def __init__(self, viewer: ViewerModel, originals: Collection[str | None]) -> None:
        self._viewer, self._originals = viewer, originals
        self.chosen: Image | None = None
        self.image: StoredImage | None = None
        """The chosen layer's data, with the user's corrections."""
        self.mistakes: dict[str, Exception] = {}
        """Why the "axes" or the "spacing" that the user gave last cannot be used."""
        self._selected: list[Image] = []
        self._chosen_before: Callable[[], Image | None] = lambda: None
        self._helpers: dict[str, Image | None] = {}
        self._datasets: WeakKeyDictionary[Image, Dataset] = WeakKeyDictionary()
        self._empty: Shapes | None = None
        self._empty_of: WeakSet[Image] = WeakSet()
        """The layers whose noise is measured in the last shape of ``_empty``."""

    @property
    def offered(self) -> list[Image]:
        """The layers that can be chosen in the form."""
        return [x for x in self._viewer.layers if isinstance(x, Image) and layers.role(x) in IMAGES]

    @property
    def layer(self) -> Image:
        """The chosen layer. Raises a ValueError if there is none."""
        if self.chosen is None:
            raise ValueError(_NO_IMAGE)
        return self.chosen

    @property
    def channels(self) -> list[Image]:
        """The layers that Run restores: the chosen one and those selected with it, lowest first."""
        if self.chosen not in self._selected:
            return [] if self.chosen is None else [self.chosen]
        shape = meaning.levels(self.layer)[0].shape
        alike = [x for x in self._selected if meaning.levels(x)[0].shape == shape]
        return [layer for layer in alike if layer in self._viewer.layers]

    @property
    def all_channels(self) -> list[Image]:
        """The layers that Save writes: ``channels``, and the image's unselected channels."""
        siblings = [sibling for layer in self.channels for sibling in self._siblings(layer)]
        record = records.of(layers.front(self._viewer, self.chosen)) if self.chosen else None
        # Layers that were restored in one Run count as channels, whatever their origin.
        if record and any(layer not in siblings for layer in record.together):
            siblings = [x for x in self.offered if x in siblings or x in record.together]
        return list(dict.fromkeys(siblings))

    def _siblings(self, layer: Image) -> list[Image]:
        """The layer, and the other channels of its image among the layers that we did not make."""
        return channels.of(layer, [x for x in self.offered if layers.role(x) is None])

    # The selection

    def _stands_for(self, layer: Any) -> Any:
        return layer if layers.role(layer) in self._originals else layers.source_of(layer)

    def follow_viewer(self, _: object = None) -> None:
        """Update the channels and the chosen layer after the layers or their selection changed."""
        offered, before, chosen = self.offered, self._selected, self.chosen
        if not layers.is_rearranging(self._viewer):
            wanted = set(map(self._stands_for, self._viewer.layers.selection))
            wanted -= set(self._helpers.values())
            selected = [layer for layer in offered if layer in wanted]
            if selected and selected != before:
                self._selected = selected
                chosen = chosen if chosen in selected else selected[0]
        self._selected = [layer for layer in self._selected if layer in offered]
        if chosen not in offered:
            originals = [x for x in offered if layers.role(x) in self._originals]
            chosen = next(iter(self._selected + originals), None)
        if self._empty is not None and self._empty not in self._viewer.layers:
            self._empty = None
            self.changed.emit()
        if chosen is not self.chosen:
            self.choose(chosen)
        elif self._selected != before:
            self.changed.emit()
        self.listed.emit()

    def choose(self, layer: Image | None) -> None:
        if layer is not self.chosen:
            if self.chosen is not None:
                self._chosen_before = ref(self.chosen)
            self.chosen = layer
            self.read()

    def read(self) -> None:
        """Read the chosen layer's axes and sizes again, and forget the user's mistakes."""
        self.image = meaning.describe(self.chosen) if self.chosen else None
        self.mistakes = {}
        self.listed.emit()
        self.changed.emit()

    def on_layer_event(self, event: Any) -> None:
        """React to a new name, new pixels or a new geometry of any layer, or to a drawn shape."""
        layer = event.sources[0]
        if isinstance(layer, Shapes):
            is_drawn = getattr(event, "action", "changed") in ("added", "changed", "removed")
            if layer is self._empty and event.type == "data" and is_drawn:
                self.changed.emit()
            elif event.type in ("data", "visible", "name"):
                self.listed.emit()
        elif isinstance(layer, Image) and event.type == "name":
            self.listed.emit()
        elif isinstance(layer, Image) and event.type in ("data", *meaning.GEOMETRY):
            if event.type == "data":
                self._forget(layer)
            if layer in self.channels:
                self.read()

    def _forget(self, layer: Image) -> None:
        """Drop the noise estimate of a layer that has new pixels, and mark its results as stale."""
        self._datasets.pop(layer, None)
        for record in filter(None, map(records.of, layers.covers(self._viewer, layer))):
            record.is_source_changed = True

    def select_opened(self, opened: Any) -> None:
        """Select all the channels of a file that was just opened. napari selects only the last."""
        is_from_our_reader = layers.role(opened) is None and provenance.PART in opened.metadata
        if is_from_our_reader and opened is self._viewer.layers.selection.active:
            self._viewer.layers.selection = set(self._siblings(opened))

    def set_helper(self, purpose: str, layer: Image | None) -> None:
        """Declare a layer to be an aid, such as a bead or a reference, and so not a source.

        Opening it has probably made it the chosen layer. The one that was chosen before is then
        chosen again.
        """
        self._helpers[purpose] = layer
        if layer is self.chosen and (before := self._chosen_before()) in self.offered:
            self.choose(before)

    # Axes and spacing

    def correct_axes(self, axes: str) -> None:
        """Set the axes of all the image's channels. Invalid axes are kept as a mistake."""
        try:
            Layout.of(tuple(meaning.levels(self.layer)[0].shape), axes)
        except ValueError as error:
            self.mistakes["axes"] = error
            self.changed.emit()
            return
        for layer in self.all_channels:
            meaning.correct_axes(layer, axes)
        self.read()

    def correct_spacing(self, steps: Sequence[float] | Exception) -> None:
        """Set the spacing of all the image's channels. An invalid one is kept as a mistake."""
        image = meaning.describe(self.layer)
        if isinstance(steps, Exception):
            self.mistakes["spacing"] = steps
        elif len(steps) != len(image.spacing) or not all(0 < s < float("inf") for s in steps):
            self.mistakes["spacing"] = ValueError(
                f"The pixel size must be {len(image.spacing)} numbers above 0, one for each "
                "spatial axis."
            )
        else:
            self.mistakes.pop("spacing", None)
            for layer in self.all_channels:
                meaning.correct_spacing(layer, steps, image.unit)
            self.image = meaning.describe(self.layer)
        self.changed.emit()

    @property
    def axes(self) -> str:
        return checked(self.mistakes.get("axes", (self.image or meaning.describe(self.layer)).axes))

    @property
    def spacing(self) -> tuple[float, ...]:
        image = self.image or meaning.describe(self.layer)
        return checked(self.mistakes.get("spacing", image.spacing))

    @property
    def has_frames(self) -> bool:
        """Whether the settings for movies apply. With no image they do, for a folder of movies."""
        return self.image is None or self.image.length("T") > 1

    def dataset(self, layer: Image | None = None) -> Dataset:
        """The data of a layer, by default the chosen one. The same object is returned until they
        change, since it keeps their noise estimate."""
        layer, axes = layer or self.layer, self.axes
        data, known = meaning.levels(layer)[0], self._datasets.get(layer)
        empty = marking.box(self._empty, layer) if self._empty and layer in self._empty_of else None
        is_same = known and known.data is data and known.layout.axes == axes
        if not (known and is_same and known.sample.empty == empty):
            self._datasets[layer] = Dataset(data, axes, empty)
        return self._datasets[layer]

    # Regions

    def mark_empty(self) -> None:
        """Add a Shapes layer in whose last shape this image's noise is measured from now on."""
        owners = WeakSet(self.all_channels or [self.layer])
        if self._empty is not None:
            layers.remove(self._viewer, self._empty)
        self._empty = marking.new_layer(self._viewer, self.layer, EMPTY_REGION, "yellow")
        self._empty_of = owners

    def limit(self, layer: Image) -> marking.Limit | None:
        """The drawn rectangle that limits a run on this layer, if there is one."""
        return marking.limit(self._viewer, layer, (self.image or meaning.describe(layer)).axes)

    def scope(self) -> str:
        """Say what a Run will restore, where that is not simply the chosen layer."""
        if self.chosen is None:
            return _NO_IMAGE
        lines, count, total = [], len(self.channels), len(self.all_channels)
        if count < total:
            lines.append(f"Run restores {count} of the {total} channels. Select more to add them.")
        elif count > 1:
            lines.append(f"The {count} selected layers are restored together.")
        if limit := self.limit(self.chosen):
            lines.append(
                f"Run is limited to the rectangle in '{limit.shapes.name}'. "
                "Hide that layer to restore all."
            )
        return "\n".join(lines)
