"""Switching the split view on, and keeping it in step with the viewer."""

from typing import Any

from magicgui import widgets as mw
from napari.components import ViewerModel
from qtpy.QtCore import QObject, QTimer

from napari_tv.viewer import layers
from napari_tv.viewer.split import Split
from napari_tv.widgets.divider import Divider
from napari_tv.widgets.status import Status


class SplitPanel:
    def __init__(self, viewer: ViewerModel, parent: QObject, status: Status) -> None:
        self._viewer, self._status, self._split = viewer, status, Split(viewer)
        self._timer = QTimer(parent, interval=0, singleShot=True, timeout=self._draw)
        self.divider: Divider | None = None
        self._is_drawing = False
        self.shown = mw.CheckBox(
            text="split view", tooltip="Before on the left of a divider, and after on its right."
        )
        self.shown.changed.connect(self._switch)
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        moves = camera.center, camera.zoom, dims.order, dims.ndisplay, viewer.canvas.events.size
        self.listeners: list[Any] = [(event, self.refresh) for event in moves]
        self.listeners.append((viewer.layers.events, self._on_layers))

    def refresh(self, _: object = None) -> None:
        if self.divider:
            self._timer.start()

    def _on_layers(self, event: Any) -> None:
        if event.type == "removed" and layers.role(event.value) == "split":
            if not self._is_drawing:
                self.shown.value = False
        elif event.type == "removed" or (
            event.type == "data" and layers.role(event.sources[0]) in ("result", "preview")
        ):
            self.refresh()

    def _switch(self) -> None:
        if self.shown.value:
            self.divider = Divider(self._viewer, self.refresh)
            self.divider.show()
            self._draw()
        elif self.divider:
            divider, self.divider = self.divider, None
            divider.hide()
            divider.deleteLater()
            self._split.remove()

    def _draw(self) -> None:
        if self.divider is None:
            return
        self._is_drawing = True
        try:
            is_plane = self._viewer.dims.ndisplay == 2 and not self._viewer.canvas.grid.enabled
            is_shown = is_plane and self._split.show(self.divider.share)
        finally:
            self._is_drawing = False
        if not is_shown:
            self.shown.value = False
            self._status.say("The split view needs a result or a preview, seen in 2-D.")
