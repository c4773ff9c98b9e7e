"""The divider of the split view, which lies on the canvas and is dragged with the mouse."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject, QPoint, Qt
from qtpy.QtGui import QColor, QMouseEvent, QPainter
from qtpy.QtWidgets import QWidget

_WIDTH, _KNOB = 21, 9
"""In pixels, and chosen: the width that the mouse can grab, and the radius of the knob."""


class Divider(QWidget):
    """A vertical line with a knob. Its ``position`` goes from 0 at the canvas's left edge to 1 at
    its right, and ``moved`` is called when the user drags it."""

    def __init__(self, viewer: Any, moved: Callable[[], None]) -> None:
        canvas = viewer.window._qt_viewer.canvas.native  # napari has no public way to it.
        super().__init__(canvas)
        self.position, self._moved = 0.5, moved
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self.setToolTip("Before on the left, after on the right. Drag it.")
        self.setStyleSheet("background: transparent;")
        canvas.installEventFilter(self)
        self._place()

    def _place(self) -> None:
        canvas = self.parentWidget()
        left = round(self.position * canvas.width()) - _WIDTH // 2
        self.setGeometry(left, 0, _WIDTH, canvas.height())

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self._place()
        return False

    def mousePressEvent(self, event: QMouseEvent) -> None:
        event.accept()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        event.accept()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        across = self.mapToParent(event.pos()).x() / self.parentWidget().width()
        self.position = min(max(across, 0.0), 1.0)
        self._place()
        self._moved()

    def paintEvent(self, _: QEvent) -> None:
        painter, middle = QPainter(self), _WIDTH // 2
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(middle - 1, 0, 2, self.height(), QColor("white"))
        painter.setBrush(QColor("white"))
        painter.drawEllipse(QPoint(middle, self.height() // 2), _KNOB, _KNOB)
