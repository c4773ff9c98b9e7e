"""What the dock widgets share: an image, a PSF, a worker, a status line and a clean end."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Shapes
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

from napari_tv.viewer import source
from napari_tv.widgets.fields import stack
from napari_tv.widgets.psf_form import PsfForm
from napari_tv.widgets.source_form import SourceForm
from napari_tv.widgets.status import Activity, CompilingNote, Status
from napari_tv.widgets.worker import Worker

_alive: dict[int, "Dock"] = {}
"""Until Qt deletes them. Python's collector would do so on any thread, and crash the process."""


class Dock(QWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        _alive[key := id(self)] = self
        self.destroyed.connect(lambda: _alive.pop(key, None))
        self.viewer = source.bare(viewer)
        self.worker = Worker(self)
        self.status, self.compiling = Status(), CompilingNote(self.worker)
        self.source = SourceForm(self.viewer, self._follow_source)
        self.psf = PsfForm(self.viewer, self.source, self.changed)
        self.status.on_click(self.psf.show, self.psf.add_layer)
        self.activity = Activity(self.worker, self.status)
        self.activity.locked.append(self.psf.estimate)
        estimate = partial(self.psf.start_estimate, self.activity, self.worker.wake)
        self.status.on_click(self.psf.estimate, estimate)
        self.layer_choices = [self.source.choice]
        events = self.viewer.layers.events
        self.listeners: list[tuple[Any, Callable[..., None]]] = [
            *((event, self._relist) for event in (events.inserted, events.removed, events.renamed)),
            (events.inserted, self._inserted),
            (events, self._on_shapes),
            (self.viewer.layers.selection.events.changed, self.source.follow_selection),
        ]
        self.add_helper(self.psf.layer)
        self._listening = False

    def add_helper(self, box: Any) -> None:
        """A choice of a layer that serves the restoration of another."""
        self.layer_choices.append(box)
        self.source.helpers.append(box)
        box.changed.connect(self.source.step_back)

    def _inserted(self, event: Any) -> None:
        QTimer.singleShot(0, partial(self.source.select_channels, event.value))

    def _on_shapes(self, event: Any) -> None:
        if isinstance(event.sources[0], Shapes) and event.type in ("data", "visible", "name"):
            self.source.show_scope()

    def arrange(self, scrolling: list[Any], pinned: list[Any]) -> None:
        """The last step of construction. ``pinned`` stays in view, however small the screen."""
        form = stack(*scrolling)
        form.layout().addStretch()
        form.layout().setContentsMargins(0, 0, 4, 0)
        self.scroll = QScrollArea(widgetResizable=True)
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll.setWidget(form)
        self.scroll.setMinimumWidth(310)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 4, 4)
        layout.addWidget(self.scroll, 1)
        layout.addWidget(stack(*pinned, self.compiling.widget, self.status.widget))
        self.resume()

    def _follow_source(self, new: bool) -> None:
        self.psf.follow_source()
        self.source_changed(new)

    def source_changed(self, new: bool) -> None:
        self.changed()

    def changed(self) -> None:
        """The user has changed the recipe."""

    def _relist(self, _: object = None) -> None:
        for box in self.layer_choices:
            box.reset_choices()
        self.source.follow()
        self.source.follow_selection()

    def resume(self) -> None:
        if not self._listening:
            self._listening = True
            for event, listener in self.listeners:
                event.connect(listener)
            self._relist()

    def stop(self) -> None:
        """Cancel all work, and leave the viewer alone from now on."""
        self._listening = False
        self.worker.cancel()
        self.source.release()
        for event, listener in self.listeners:
            event.disconnect(listener)

    def event(self, event: QEvent) -> bool:
        kind = event.type()
        if kind == QEvent.Type.ParentChange and self.parent() is None:  # How napari closes a dock.
            self.stop()
            QTimer.singleShot(0, self._dispose)
        elif kind == QEvent.Type.Close:
            self.stop()
        elif kind == QEvent.Type.Show:
            self.resume()
        return bool(super().event(event))

    def _dispose(self) -> None:
        if self.parent() is None and not self.isVisible():
            self.deleteLater()
