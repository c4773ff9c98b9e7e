"""The one place that writes image layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_tv.viewer import canvas

_DISPLAY = (
    "colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d",
    "interpolation3d", "rendering", "attenuation", "iso_threshold", "projection_mode",
)  # fmt: skip
_COVERING = ("result", "preview", "sweep")
"""The roles of layers that stand in for their source."""
_ADDING = ("additive", "minimum", "multiplicative")
"""Under these blendings a source would show through its result."""


class _Origin(NamedTuple):
    role: str
    source: ref[Layer]


_written: WeakKeyDictionary[Layer, _Origin] = WeakKeyDictionary()
_hidden: WeakKeyDictionary[Layer, None] = WeakKeyDictionary()


def role(layer: Layer) -> str | None:
    return _written[layer].role if layer in _written else None


def add(viewer: ViewerModel, layer: Layer, select: bool = False) -> None:
    canvas.guard(viewer)
    selected, active = set(viewer.layers.selection), viewer.layers.selection.active
    viewer.add_layer(layer)
    if not select and active is not None:
        viewer.layers.selection.active = active
    elif not select:
        viewer.layers.selection = selected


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


def _covers(viewer: ViewerModel, source: Layer | None = None) -> list[Layer]:
    found = [layer for layer in viewer.layers if role(layer) in _COVERING]
    return [layer for layer in found if source is None or _written[layer].source() is source]


def _reveal(layer: Layer, visible: bool) -> None:
    source = _written[layer].source()
    if layer.visible != visible:
        layer.visible = visible
    if source is not None and source.blending in _ADDING and source.visible == visible:
        source.visible = not visible


def toggle(viewer: ViewerModel) -> None:
    """Before and after: hide all that covers a source, or show again what was hidden."""
    covers = _covers(viewer)
    shown = [layer for layer in covers if layer.visible]
    for layer in shown or [layer for layer in covers if layer in _hidden] or covers[-1:]:
        _reveal(layer, not shown)
    _hidden.clear()
    _hidden.update(dict.fromkeys(shown))


class Writer:
    """Keeps one layer up to date. A layer that the user has renamed is theirs: the next ``begin``
    leaves it alone."""

    def __init__(self, viewer: ViewerModel, role: str) -> None:
        self.viewer, self.role = viewer, role
        self.layer: Image | None = None
        self._name = ""

    @property
    def present(self) -> bool:
        return self.layer is not None and self.layer in self.viewer.layers

    def begin(self, source: Image) -> bool:
        """Let go of a layer that must not be reused for this source. True if one is kept."""
        layer = self.layer
        if not (layer and self.present and layer.name == self._name):
            self.layer = None
        elif _written[layer].source() is not source:
            if self.role != "result":
                self.remove()
            self.layer = None
        return self.layer is not None

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self.viewer.layers:
            source = _written[layer].source()
            others = [c for c in _covers(self.viewer, source) if c is not layer and c.visible]
            self.viewer.layers.remove(layer)
            if self.role in _COVERING and source and source.blending in _ADDING and not others:
                source.visible = True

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
            if layer.name == self._name and not layer.name.startswith(f"{source.name} {title}"):
                layer.name = f"{source.name} {title}"
                self._name = layer.name
        else:
            self.remove()
            settings = {key: getattr(source, key) for key in _DISPLAY} | display
            name = f"{source.name} {title}"
            self.layer = layer = Image(
                data, name=name, rgb=rgb, multiscale=many, **place, **settings
            )
            if "contrast_limits" not in display:
                layer.contrast_limits_range = source.contrast_limits_range
            _written[layer] = _Origin(self.role, ref(source))
            add(self.viewer, layer, select=self.role == "result")
            self._name = layer.name
            self.raise_up()
        if metadata is not None:
            layer.metadata.update(metadata)
        return layer

    def raise_up(self) -> None:
        """Make the layer visible, and put it above any other that covers its source."""
        if self.layer and self.present and self.role in _COVERING:
            _reveal(self.layer, True)
            layers = self.viewer.layers
            top = layers.index(_covers(self.viewer, _written[self.layer].source())[-1])
            if layers[top] is not self.layer:
                layers.move(layers.index(self.layer), top + 1)
