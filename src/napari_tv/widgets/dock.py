"""What the dock widgets share: the panels for a workspace, their layout, and a clean end."""

from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_tv.viewer.state.workspace import Workspace
from napari_tv.widgets.fields import stack
from napari_tv.widgets.psf_form import PsfForm
from napari_tv.widgets.source_form import SourceForm
from napari_tv.widgets.status import ActivityBar, CompilingNote, StatusLine
from napari_tv.widgets.worker import Worker

_alive: dict[int, "Dock"] = {}
"""The docks that Qt has not yet deleted. Python's collector might otherwise delete one in another
thread, which crashes the process."""


class Dock(QWidget):
    """A dock widget that opens its workspace while it is shown, and closes it when removed."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        _alive[key := id(self)] = self
        self.destroyed.connect(lambda: _alive.pop(key, None))
        self.viewer, self._workspace = workspace.viewer, workspace
        self.worker = Worker(self, workspace.tasks)
        self.status, self.compiling = StatusLine(workspace.status), CompilingNote()
        self.source, self.psf = SourceForm(workspace), PsfForm(workspace)
        self._opened: QCollapsible | None = None
        self.activity = ActivityBar(workspace.activity)
        self.cancel, self.progress = self.activity.cancel, self.activity.bar

    def arrange(self, scrolling: list[Any], messages: list[Any], buttons: list[Any]) -> None:
        """Lay the parts out, as the last step of construction. Messages and buttons stay in view on
        a small screen. The buttons are lowest, so that no message moves them."""
        form = stack(*scrolling)
        form.layout().addStretch()
        form.layout().setContentsMargins(0, 0, 4, 0)
        self.scroll = QScrollArea(widgetResizable=True)
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll.setWidget(form)
        self.scroll.setMinimumWidth(310)
        for section in form.findChildren(QCollapsible):
            section.toggleButton().clicked.connect(partial(self._note_click, section))
        self.scroll.verticalScrollBar().rangeChanged.connect(self._scroll_to_opened)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 4, 4)
        layout.addWidget(self.scroll, 1)
        layout.addWidget(stack(*messages, self.compiling.widget, self.status.widget))
        layout.addWidget(lowest := stack(*buttons))
        lowest.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        self.resume()

    def _note_click(self, section: QCollapsible, _: bool = False) -> None:
        self._opened = section if section.isExpanded() else None

    def _scroll_to_opened(self) -> None:
        """Once the form has grown by a section that the user opened, scroll down until all of that
        is in view, but not past its title."""
        section, self._opened = self._opened, None
        if section is None:
            return
        bar, top = self.scroll.verticalScrollBar(), section.y()
        needed = top + section.height() - self.scroll.viewport().height()
        bar.setValue(max(bar.value(), min(needed, top)))

    def resume(self) -> None:
        self._workspace.open()

    def stop(self) -> None:
        self._workspace.close()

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
