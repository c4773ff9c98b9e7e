"""The one place that writes image layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_tv.viewer import canvas

_DISPLAY = (
    "colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d",
    "interpolation3d", "rendering", "attenuation", "iso_threshold", "projection_mode",
)  # fmt: skip
_COVERING = ("result", "preview", "sweep", "split")
"""The roles of layers that stand in for their source. They lie just above it, the latest first,
and one of them at most is shown."""
_JUDGING = ("removed", "edges")
_ADDING = ("additive", "minimum", "multiplicative")
"""Under these blendings a source would show through its result."""


class _Origin(NamedTuple):
    role: str
    source: ref[Layer]


_written: WeakKeyDictionary[Layer, _Origin] = WeakKeyDictionary()
_hidden: WeakKeyDictionary[Layer, None] = WeakKeyDictionary()
_watched: WeakSet[ViewerModel] = WeakSet()
_rearranging: list[ViewerModel] = []


def role(layer: Layer) -> str | None:
    return _written[layer].role if layer in _written else None


def source_of(layer: Layer) -> Layer | None:
    """The layer that this one was made from, if we made it."""
    return _written[layer].source() if layer in _written else None


@contextmanager
def keeping_the_view(viewer: ViewerModel) -> Iterator[None]:
    """napari fits the view anew whenever the number of dimensions changes."""
    camera = viewer.scene.camera
    center, zoom = camera.center, camera.zoom
    yield
    camera.center, camera.zoom = center, zoom


@contextmanager
def keeping_the_selection(viewer: ViewerModel) -> Iterator[None]:
    """napari selects a layer that is added, or the neighbour of one that is removed."""
    selected = set(viewer.layers.selection)
    _rearranging.append(viewer)
    try:
        yield
        viewer.layers.selection = {layer for layer in selected if layer in viewer.layers}
    finally:
        _rearranging.pop()


def is_rearranging(viewer: ViewerModel) -> bool:
    """Whether the selection is not the user's for a moment."""
    return any(viewer is each for each in _rearranging)


def add(viewer: ViewerModel, layer: Layer, select: bool = False, index: int | None = None) -> None:
    """By default on top."""
    canvas.guard(viewer)
    if viewer not in _watched:
        _watched.add(viewer)
        viewer.layers.events.removed.connect(partial(_uncover, ref(viewer)))
    with keeping_the_selection(viewer):
        viewer.layers.insert(len(viewer.layers) if index is None else index, layer)
    if select:
        viewer.layers.selection.active = layer


def geometry(
    source: Image, corner: Sequence[float] | None = None, factors: Any = 1.0
) -> dict[str, Any]:
    """Lays data exactly over the source; or over its part from the pixel ``corner`` on, of a
    level that is coarser by ``factors``."""
    translate = source.translate
    if corner is not None:
        centre = np.add(corner, 0.5) * factors - 0.5
        translate = source.affine.inverse(source.data_to_world(centre))
    return {
        "scale": source.scale * factors,
        "translate": np.asarray(translate, float),
        "rotate": source.rotate,
        "shear": source.shear,
        "affine": source.affine.affine_matrix,
        "units": source.units,
        "axis_labels": source.axis_labels,
    }


def covers(viewer: ViewerModel, source: Layer | None = None) -> list[Image]:
    """Of this source, the latest first; or of all."""
    found: list[Any] = [layer for layer in viewer.layers if role(layer) in _COVERING]
    return [layer for layer in found if source is None or source_of(layer) is source]


def _set_visible(layer: Layer, visible: bool) -> None:
    if layer.visible != visible:
        layer.visible = visible


def _reveal(layer: Layer, visible: bool) -> None:
    source = source_of(layer)
    _set_visible(layer, visible)
    if role(layer) not in _COVERING or source is None:
        return
    if source.blending in _ADDING or source.opacity < 1 or not visible:
        _set_visible(source, not visible)


def _uncover(viewer: ref[ViewerModel], event: Any) -> None:
    """A source shows again when what covered it is deleted."""
    alive, source = viewer(), source_of(event.value)
    if alive is None or source is None or role(event.value) not in _COVERING:
        return
    if not any(layer.visible for layer in covers(alive, source)):
        _set_visible(source, True)


def toggle(viewer: ViewerModel) -> None:
    """Before and after: hide all that lies over a source, or show again what was hidden."""
    over = [layer for layer in viewer.layers if role(layer) in _COVERING + _JUDGING]
    shown = [layer for layer in over if layer.visible]
    latest = {source_of(layer): layer for layer in reversed(covers(viewer))}
    for layer in shown or [layer for layer in over if layer in _hidden] or latest.values():
        _reveal(layer, not shown)
    _hidden.clear()
    _hidden.update(dict.fromkeys(shown))


def bring_forward(viewer: ViewerModel, layer: Image) -> None:
    """Make this the latest cover of its source, and show it alone, unless a split view does."""
    source, layers = source_of(layer), viewer.layers
    if source is None or source not in layers:
        return
    if (index := layers.index(layer)) != layers.index(source) + 1:
        with keeping_the_selection(viewer):
            layers.move(index, layers.index(source) + 1)
    others = covers(viewer, source)
    shown = next((other for other in others if role(other) == "split"), layer)
    for other in others:
        if other is not shown:
            _set_visible(other, False)
    _reveal(shown, True)


class Writer:
    """Keeps one layer up to date. A layer that the user has renamed is theirs: the next ``begin``
    leaves it alone."""

    def __init__(self, viewer: ViewerModel, role: str) -> None:
        self.viewer, self.role = viewer, role
        self.layer: Image | None = None
        self._name = ""

    @property
    def is_renamed(self) -> bool:
        return self.layer is not None and self.layer.name != self._name

    def rename(self, name: str) -> None:
        """Unless the user has."""
        if self.layer is not None and not self.is_renamed:
            self.layer.name = name
            self._name = self.layer.name

    @property
    def present(self) -> bool:
        return self.layer is not None and self.layer in self.viewer.layers

    def begin(self, source: Image) -> bool:
        """Let go of a layer that must not be reused for this source. True if one is kept."""
        if self.layer is None or not self.present or self.is_renamed:
            self.layer = None
        elif source_of(self.layer) is not source:
            self.remove()
        return self.layer is not None

    def remove(self) -> None:
        """What the layer had displaced shows again."""
        layer, self.layer = self.layer, None
        if layer is None or layer not in self.viewer.layers:
            return
        source = source_of(layer)
        if layer in self.viewer.layers.selection and source in self.viewer.layers:
            self.viewer.layers.selection.add(source)
        with keeping_the_view(self.viewer), keeping_the_selection(self.viewer):
            self.viewer.layers.remove(layer)
        if self.role in _COVERING and layer.visible and source is not None:
            for latest in covers(self.viewer, source)[:1]:
                bring_forward(self.viewer, latest)

    def show(
        self,
        source: Image,
        data: Any,
        title: str,
        place: dict[str, Any] | None = None,
        metadata: dict[str, Any] | None = None,
        **display: Any,
    ) -> Image:
        """``data`` is an array, or a list of them for a multiscale layer. Its place and its
        display settings are the source's unless given."""
        place, many = place or geometry(source), isinstance(data, list)
        rgb, layer = display.pop("rgb", source.rgb), self.layer
        kind = (many, rgb, len(place["scale"]))
        if layer and self.present and (layer.multiscale, layer.rgb, layer.ndim) == kind:
            layer.data = data
            for key, value in (place | display).items():
                now = layer.affine.affine_matrix if key == "affine" else getattr(layer, key)
                if not np.array_equal(getattr(now, "name", now), value):
                    setattr(layer, key, value)
            if not layer.name.startswith(f"{source.name} {title}"):
                self.rename(f"{source.name} {title}")
        else:
            self.remove()
            settings = {key: getattr(source, key) for key in _DISPLAY} | display
            name = f"{source.name} {title}"
            self.layer = layer = Image(
                data,
                name=name,
                rgb=rgb,
                multiscale=many,
                metadata=dict(metadata or {}),
                **place,
                **settings,
            )
            if "contrast_limits" not in display:
                layer.contrast_limits_range = source.contrast_limits_range
            _written[layer] = _Origin(self.role, ref(source))
            above = self.role in _COVERING and source in self.viewer.layers
            with keeping_the_view(self.viewer):
                add(
                    self.viewer,
                    layer,
                    index=self.viewer.layers.index(source) + 1 if above else None,
                )
            self._name = layer.name
            self.raise_up()
        if metadata is not None:
            layer.metadata.update(metadata)
        return layer

    def raise_up(self) -> None:
        if self.layer and self.present and self.role in _COVERING:
            bring_forward(self.viewer, self.layer)
