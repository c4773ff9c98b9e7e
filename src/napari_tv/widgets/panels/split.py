"""Switching the split view on, and keeping it in step with the viewer."""

from typing import Any

from magicgui import widgets as mw

from napari_tv.viewer.display import layers
from napari_tv.viewer.display.split import Split
from napari_tv.viewer.state.session import Session
from napari_tv.widgets.divider import Divider


class SplitPanel:
    def __init__(self, session: Session) -> None:
        self._viewer, self._status, self._tasks = session.viewer, session.status, session.tasks
        self._split = Split(session.viewer)
        self.divider: Divider | None = None
        self._is_drawing = False
        self.shown = mw.CheckBox(
            text="Split view", tooltip="Before on the left of a divider, and after on its right."
        )
        self.shown.changed.connect(self._switch)
        viewer = session.viewer
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        for event in (camera.center, camera.zoom, dims.order, dims.ndisplay):
            session.listen(event, self.refresh)
        session.listen(viewer.canvas.events.size, self.refresh)
        session.listen(viewer.layers.events, self._on_layers)
        session.screen.events.to_save.connect(self.refresh, max_args=0)

    def refresh(self, _: object = None) -> None:
        if self.divider:
            self._tasks.soon(self._draw)

    def _on_layers(self, event: Any) -> None:
        if event.type == "removed" and layers.role(event.value) == "split":
            if not self._is_drawing:
                self.shown.value = False
        elif event.type in ("removed", "contrast_limits") or (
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
            is_shown = is_plane and self._split.show(self.divider.position)
        finally:
            self._is_drawing = False
        if not is_shown:
            self.shown.value = False
            self._status.say("The split view needs a result or a preview, seen in 2-D.")
