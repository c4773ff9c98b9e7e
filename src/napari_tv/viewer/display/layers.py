"""The layers that we have added: what each was made from, and which of them is on screen.

Each such layer has a *source*, the layer that it was made from, and one of these *roles*:

- "result" and "preview": the source restored, as a whole or where it is on screen.
- "sweep": the source restored with a range of values of one parameter, along an extra axis.
- "split": the source and a result side by side in one picture.
- "removed" and "edges": what a restoration took out of the source, and the edges that it found.
- "degraded": a copy of the source with simulated blur and noise.

The first four are *covers*, which are shown in the place of their source. Covers lie just above
their source, the latest lowest, and only one of them is visible at a time.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_tv.viewer.display import canvas, looks

_COVERING = ("result", "preview", "sweep", "split")
_DIAGNOSTIC = ("removed", "edges")
"""The roles of the layers by which a result is judged. Before / after hides them with covers."""
_MIXING_BLENDINGS = ("additive", "minimum", "multiplicative")
"""Under these blendings a source would show through its result."""


@dataclass
class _Origin:
    """A layer's role and source. ``shown_at`` is higher if it was on screen more recently."""

    role: str
    source: ref[Layer]
    shown_at: int = 0


_origins: WeakKeyDictionary[Layer, _Origin] = WeakKeyDictionary()
_clock = itertools.count(1)
_toggled_off: WeakSet[Layer] = WeakSet()
"""The layers that Before / after has hidden."""
_hidden_by_cover: WeakSet[Layer] = WeakSet()
"""The sources that are hidden only because they would show through a cover."""
_hidden_for_volume: WeakSet[Layer] = WeakSet()
"""The sources that are hidden only because the viewer is in 3-D display."""
_watched: WeakSet[ViewerModel] = WeakSet()
_rearranging: list[ViewerModel] = []


def role(layer: Layer) -> str | None:
    """The layer's role, or None if we did not make it."""
    return _origins[layer].role if layer in _origins else None


def source_of(layer: Layer) -> Any:
    """The layer that this one was made from, if we made it."""
    return _origins[layer].source() if layer in _origins else None


@contextmanager
def keeping_the_view(viewer: ViewerModel) -> Iterator[None]:
    """Undo any move of the camera. napari fits the view whenever the dimensions change."""
    camera = viewer.scene.camera
    center, zoom = camera.center, camera.zoom
    try:
        yield
    finally:
        camera.center, camera.zoom = center, zoom


@contextmanager
def keeping_the_selection(viewer: ViewerModel) -> Iterator[None]:
    """Undo any change of the selection. napari selects a layer that is added, or the neighbour of
    one that is deleted."""
    selected = set(viewer.layers.selection)
    _rearranging.append(viewer)
    try:
        yield
        viewer.layers.selection = {layer for layer in selected if layer in viewer.layers}
    finally:
        _rearranging.pop()


def is_rearranging(viewer: ViewerModel) -> bool:
    """Whether the selection is about to be undone, and so is not the user's."""
    return any(viewer is each for each in _rearranging)


def add(
    viewer: ViewerModel, layer: Layer, role: str | None = None, source: Layer | None = None
) -> None:
    """Add a layer. A cover goes just above its source and is shown, and any other goes on top."""
    _watch(viewer)
    index = len(viewer.layers)
    if role and source is not None:
        _origins[layer] = _Origin(role=role, source=ref(source))
        if role in _COVERING and source in viewer.layers:
            index = viewer.layers.index(source) + 1
    with keeping_the_view(viewer), keeping_the_selection(viewer):
        viewer.layers.insert(index, layer)
    if role in _COVERING:
        show_alone(viewer, layer)


def remove(viewer: ViewerModel, layer: Layer) -> None:
    """Remove a layer. If it was selected, its source is selected in its place."""
    if layer not in viewer.layers:
        return
    source = source_of(layer)
    if layer in viewer.layers.selection and source in viewer.layers:
        viewer.layers.selection.add(source)
    with keeping_the_view(viewer), keeping_the_selection(viewer):
        viewer.layers.remove(layer)


def covers(viewer: ViewerModel, source: Layer | None = None) -> list[Image]:
    """The covers of this source, the latest first, or those of all sources."""
    covering: list[Any] = [layer for layer in viewer.layers if role(layer) in _COVERING]
    return [layer for layer in covering if source is None or source_of(layer) is source]


def front(viewer: ViewerModel, source: Layer) -> Image | None:
    """The source's result, preview or sweep that is on screen. While the split view or the source
    itself is shown instead, it is the one that was on screen last."""
    candidates = [layer for layer in covers(viewer, source) if role(layer) != "split"]
    visible = [layer for layer in candidates if layer.visible]
    if viewer.canvas.grid.enabled:
        visible = [layer for layer in visible if layer in viewer.layers.selection] or visible
    if visible:
        return visible[-1]
    return max(candidates, key=lambda layer: _origins[layer].shown_at, default=None)


def set_visible(layer: Layer, visible: bool) -> None:
    """Set a layer's visibility only if it differs, since napari redraws on every assignment."""
    if layer.visible != visible:
        layer.visible = visible


def _set_cover_visible(layer: Layer, visible: bool) -> None:
    """Show or hide a layer. A source that would show through its cover does the opposite."""
    source = source_of(layer)
    set_visible(layer, visible)
    if role(layer) not in _COVERING or source is None:
        return
    if source.blending in _MIXING_BLENDINGS or source.opacity < 1 or not visible:
        if visible and source.visible:
            _hidden_by_cover.add(source)
        set_visible(source, not visible)


def show_alone(viewer: ViewerModel, layer: Any) -> None:
    """Show this cover and hide the others of its source. If the split view is on, that stays
    visible and shows this cover. A layer without a source hides nothing."""
    if (source := source_of(layer)) is None:
        set_visible(layer, True)
        return
    others = covers(viewer, source)
    shown = next((other for other in others if role(other) == "split"), layer)
    for other in others:
        if other is not shown:
            set_visible(other, False)
    _set_cover_visible(shown, True)
    _origins[layer].shown_at = next(_clock)
    _hide_covered_volumes(ref(viewer))


def set_shown(viewer: ViewerModel, source: Layer, is_shown: bool) -> None:
    """Hide a source with all its covers, or show it again with the cover that it had."""
    for layer in (*covers(viewer, source), source):
        set_visible(layer, is_shown and layer is source)
    _hidden_by_cover.discard(source)
    if is_shown and (latest := front(viewer, source)) is not None:
        show_alone(viewer, latest)


def bring_forward(viewer: ViewerModel, layer: Image) -> None:
    """Make this the latest cover of its source, and show it."""
    source, layers = source_of(layer), viewer.layers
    if source not in layers:
        return
    if (index := layers.index(layer)) != layers.index(source) + 1:
        with keeping_the_selection(viewer):
            layers.move(index, layers.index(source) + 1)
    show_alone(viewer, layer)


def toggle(viewer: ViewerModel) -> None:
    """Before and after: hide all that lies over a source, or show again what was hidden."""
    over = [layer for layer in viewer.layers if role(layer) in _COVERING + _DIAGNOSTIC]
    shown = [layer for layer in over if layer.visible]
    hidden = [layer for layer in over if layer in _toggled_off]
    if not (shown or hidden):  # The user has hidden them by hand, so each source gets its front.
        hidden = [layer for layer in over if layer is front(viewer, source_of(layer))]
    for layer in shown or hidden:
        _set_cover_visible(layer, not shown)
    _toggled_off.difference_update(over)  # It holds the layers of other viewers too.
    _toggled_off.update(shown)


# Following what the user does. The listeners hold the viewer weakly, so that it can be freed.


def _watch(viewer: ViewerModel) -> None:
    """Start following the viewer's layers, unless that is done already."""
    if viewer in _watched:
        return
    _watched.add(viewer)
    canvas.guard(viewer)  # It makes the OpenGL context current before a layer is deleted.
    viewer.layers.events.removed.connect(partial(_on_deleted, ref(viewer)))
    viewer.layers.events.connect(partial(_on_layer_event, ref(viewer)))
    viewer.dims.events.ndisplay.connect(
        partial(_hide_covered_volumes, ref(viewer)), position="last"
    )


def _on_deleted(viewer_ref: ref[ViewerModel], event: Any) -> None:
    """Show again what a deleted cover had hidden. The results of a deleted source become ordinary
    layers."""
    viewer, deleted = viewer_ref(), event.value
    if viewer is None:
        return
    for layer in viewer.layers:
        if source_of(layer) is deleted and role(layer) in ("result", "degraded"):
            del _origins[layer]
    source = source_of(deleted)
    if role(deleted) not in _COVERING or source not in viewer.layers:
        return
    if any(layer.visible for layer in covers(viewer, source)):
        return
    if deleted.visible and (earlier := front(viewer, source)) is not None:
        show_alone(viewer, earlier)
    elif deleted.visible or source in _hidden_by_cover or source in _hidden_for_volume:
        set_visible(source, True)
        _hidden_for_volume.discard(source)


def _on_layer_event(viewer_ref: ref[ViewerModel], event: Any) -> None:
    """Keep the contrast limits, gamma and colormap (``looks.LINKED``) the same for a source and its
    covers, and note which of them is shown."""
    viewer, layer = viewer_ref(), event.sources[0]
    if viewer is None or not isinstance(layer, Image):
        return
    is_cover = role(layer) in _COVERING
    if event.type in looks.LINKED:
        source = source_of(layer) if is_cover else layer
        if source is not None:
            looks.copy(layer, [source, *covers(viewer, source)], event.type)
    elif event.type == "visible" and is_cover:
        if layer.visible:
            _origins[layer].shown_at = next(_clock)
        _hide_covered_volumes(viewer_ref)
    elif event.type == "visible" and layer.visible:
        _hidden_by_cover.discard(layer)


def _hide_covered_volumes(viewer_ref: ref[ViewerModel], _: object = None) -> None:
    """Hide each source that has a visible cover in 3-D display, and show it again afterwards. In
    3-D a source shows through the dark parts of its cover, whatever the blending."""
    if (viewer := viewer_ref()) is None:
        return
    shown = covers(viewer) if viewer.dims.ndisplay == 3 else []
    covered = {source_of(layer) for layer in shown if layer.visible}
    for layer in viewer.layers:
        if layer in covered and layer.visible:
            _hidden_for_volume.add(layer)
            layer.visible = False
        elif layer in _hidden_for_volume and layer not in covered:
            _hidden_for_volume.discard(layer)
            set_visible(layer, True)
