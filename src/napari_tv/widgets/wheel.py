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
    """Passes the wheel's events from a control without focus to the scroll area round it."""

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
    """Make the lists, sliders and number boxes in a widget take the wheel only when they have
    focus."""
    for control in parent.findChildren(QWidget):
        is_turned = isinstance(control, QComboBox | QSlider | QAbstractSpinBox)
        if is_turned and not control.property("guarded"):
            control.setProperty("guarded", True)
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(_Guard(control))
