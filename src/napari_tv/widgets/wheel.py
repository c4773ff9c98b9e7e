"""Letting the mouse wheel scroll a panel past its controls."""

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QScrollArea,
    QSlider,
    QWidget,
)


class _Guard(QObject):
    def eventFilter(self, control: QWidget, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel or control.hasFocus():
            return False
        area = control.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            QApplication.sendEvent(area.verticalScrollBar(), event)
        event.accept()
        return True


def guard(parent: QWidget) -> None:
    """The lists, sliders and number boxes in it take the wheel only once they were clicked."""
    for control in parent.findChildren(QWidget):
        is_turned = isinstance(control, QComboBox | QSlider | QAbstractSpinBox)
        if is_turned and not control.property("guarded"):
            control.setProperty("guarded", True)
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(_Guard(control))
