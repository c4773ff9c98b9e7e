"""What every dock widget has: an image, settings, background work and a status line."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from napari.components import ViewerModel

from napari_tv.viewer.runs.tasks import Tasks
from napari_tv.viewer.state.settings import Settings
from napari_tv.viewer.state.sources import Sources
from napari_tv.viewer.state.status import Activity, Status


class Workspace:
    """Follows the viewer from ``open`` until ``close``.

    ``originals`` are the roles of the layers that count as images to work on: see ``Sources``.
    """

    def __init__(self, viewer: ViewerModel, originals: Collection[str | None]) -> None:
        self.viewer = viewer
        self.tasks, self.status = Tasks(viewer), Status()
        self.activity = Activity(self.tasks, self.status)
        self.sources, self.settings = Sources(viewer, originals), Settings()
        self.is_open = False
        self._listeners: list[tuple[Any, Callable[..., object]]] = []
        events = viewer.layers.events
        for event in (events.inserted, events.removed, viewer.layers.selection.events.changed):
            self.listen(event, self.sources.follow_viewer)
        self.listen(events, self.sources.on_layer_event)
        self.listen(events.inserted, self._on_inserted)

    def listen(self, event: Any, listener: Callable[..., object]) -> None:
        """Connect a listener to an event that outlives the workspace, for as long as that is
        open."""
        self._listeners.append((event, listener))
        if self.is_open:
            event.connect(listener)

    def _on_inserted(self, event: Any) -> None:
        self.tasks.soon(partial(self.sources.select_opened, event.value))

    def open(self) -> None:
        if not self.is_open:
            self.is_open = True
            for event, listener in self._listeners:
                event.connect(listener)
            self.sources.follow_viewer()
            self.sources.read()

    def close(self) -> None:
        """Cancel all work, and leave the viewer alone from now on."""
        if self.is_open:
            self.is_open = False
            for event, listener in self._listeners:
                event.disconnect(listener)
        self.tasks.cancel()
