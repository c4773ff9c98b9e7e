"""Telling the user what happens: a line of text, and the progress of long work."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets as mw
from qtpy.QtCore import QTimer

from napari_tv.viewer.runs.warmup import is_compiling
from napari_tv.viewer.state.status import Activity, Status, time_left
from napari_tv.widgets.fields import button, note

__all__ = ["ActivityBar", "CompilingNote", "StatusLine", "lock", "on_click", "time_left"]

_TICK_MILLISECONDS = 100
_COMPILING_MILLISECONDS = 250
_BAR_STEPS = 1000


def on_click(status: Status, control: Any, action: Callable[[], object]) -> None:
    """Connect a button to an action, whose errors are shown in the status line and notified."""

    def guarded() -> None:
        try:
            action()
        except Exception as error:
            status.fail(error)

    control.clicked.connect(guarded)


def lock(activity: Activity, *controls: Any) -> None:
    """Disable these controls during long work."""

    def follow(is_busy: bool) -> None:
        for control in controls:
            control.enabled = not is_busy

    activity.events.is_busy.connect(follow)


class StatusLine:
    def __init__(self, status: Status) -> None:
        self.say, self.fail = status.say, status.fail
        self.widget = note("What happened last.")
        status.events.note.connect(self.widget.put, max_args=1)

    @property
    def value(self) -> str:
        return str(self.widget.value)


class CompilingNote:
    """A note that shows while kernels are compiled, which happens only after installing."""

    def __init__(self) -> None:
        self.widget = note("Kernels are compiled for this processor, and kept.")
        self.widget.value = "Compiling for this computer. That is done once, and takes a moment."
        self.widget.visible = False
        QTimer(self.widget.native, interval=_COMPILING_MILLISECONDS, timeout=self._tick).start()

    def _tick(self) -> None:
        if self.widget.native.isHidden() == is_compiling():
            self.widget.visible = is_compiling()


class ActivityBar:
    """The progress bar and the Cancel button."""

    def __init__(self, activity: Activity) -> None:
        self.bar = mw.ProgressBar(max=_BAR_STEPS, tooltip="How far the run is.")
        self.bar.native.setTextVisible(False)
        self.bar.native.setFixedHeight(8)
        self.cancel = button("Cancel", "Stop, and keep the picture so far.")
        self.cancel.enabled = False
        self._ticker = QTimer(self.bar.native, interval=_TICK_MILLISECONDS)
        self._ticker.timeout.connect(activity.tick)
        on_click(activity.status, self.cancel, activity.cancel)
        activity.events.is_busy.connect(self._switch)
        activity.events.fraction.connect(self._advance)

    def _switch(self, is_busy: bool) -> None:
        self.cancel.enabled = is_busy
        if is_busy:
            self._ticker.start()
        else:
            self._ticker.stop()

    def _advance(self, fraction: float) -> None:
        # Qt would otherwise repaint the whole window, canvas included, inside this call.
        self.bar.native.setUpdatesEnabled(False)
        self.bar.value = round(_BAR_STEPS * fraction)
        self.bar.native.setUpdatesEnabled(True)
