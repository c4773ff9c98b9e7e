"""Telling the user what happens: a line of text, and the progress of long work."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from magicgui import widgets as mw
from qtpy.QtCore import QTimer

from napari_tv.viewer.task import Task
from napari_tv.viewer.warmup import is_compiling
from napari_tv.widgets.fields import button, note
from napari_tv.widgets.worker import Worker, notify

_TICK_MILLISECONDS = 100
_COMPILING_MILLISECONDS = 250
_BAR_STEPS = 1000
_LONG_SECONDS = 3
"""Chosen: after so long, the time left is worth telling and can be judged."""


class Status:
    def __init__(self) -> None:
        self.widget = note("What happened last.")

    @property
    def value(self) -> str:
        return str(self.widget.value)

    def say(self, text: object) -> None:
        self.widget.value = str(text)

    def fail(self, error: BaseException) -> None:
        self.say(error)
        notify(error)

    def on_click(self, control: Any, action: Callable[[], object]) -> None:
        """An error in the action becomes a notification."""

        def guarded() -> None:
            try:
                action()
            except Exception as error:
                self.fail(error)

        control.clicked.connect(guarded)


class CompilingNote:
    """Shown while kernels are compiled, which is only after installing."""

    def __init__(self, worker: Worker) -> None:
        self.widget = note("Kernels are compiled for this processor, and kept.")
        self.widget.visible = False
        self.widget.value = "Compiling for this computer. That is done once, and takes a moment."
        QTimer(worker, interval=_COMPILING_MILLISECONDS, timeout=self._tick).start()

    def _tick(self) -> None:
        if self.widget.native.isHidden() == is_compiling():
            self.widget.visible = is_compiling()


class Progress(NamedTuple):
    share: float
    text: str


def time_left(seconds: float, gained: float, left: float) -> str:
    """If the share ``gained`` of the work took ``seconds``. Empty where that tells nothing yet."""
    if seconds < _LONG_SECONDS or gained <= 0 or left <= 0:
        return ""
    due = seconds * left / gained
    if due < 90:
        return f"About {math.ceil(due)} s left."
    return f"About {due / 60:.0f} min left." if due < 5400 else f"About {due / 3600:.1f} h left."


class Activity:
    """One long task at a time, with a progress bar and a Cancel button. The controls in ``locked``
    are disabled meanwhile."""

    def __init__(self, worker: Worker, status: Status) -> None:
        self._worker, self._status = worker, status
        self._task: Task | None = None
        self._report: Callable[[], Progress] | None = None
        self._ticker = QTimer(worker, interval=_TICK_MILLISECONDS, timeout=self._tick)
        self._started = self._advanced = self._share = 0.0
        self.locked: list[Any] = []
        self.on_start: list[Callable[[], None]] = []
        self.bar = mw.ProgressBar(max=_BAR_STEPS, tooltip="How far the run is.")
        self.bar.native.setTextVisible(False)
        self.bar.max_height = 8
        self.cancel = button("Cancel", "Stop, and keep the last iterate.")
        self.cancel.enabled = False
        status.on_click(self.cancel, self._cancel)

    def follow(
        self,
        task: Task,
        report: Callable[[], Progress],
        conclude: Callable[[], str],
        goes_on: bool = False,
    ) -> None:
        """Show what ``report`` gives until the task ends, and then what ``conclude`` gives. A task
        that ``goes_on`` with the last one's work shares its clock."""

        def finish() -> None:
            self._tick()
            self._ticker.stop()
            self._lock(False)
            self._task = self._report = None
            self._status.say(conclude())

        for action in self.on_start:
            action()
        self._task, self._report = task, report
        if not goes_on:
            self._started, self._share = time.monotonic(), 0.0
        task.when_done.append(finish)
        self._worker.watch(task, self._status.fail)
        self._lock(True)
        self._tick()
        self._ticker.start()

    def _lock(self, busy: bool) -> None:
        for control in self.locked:
            control.enabled = not busy
        self.cancel.enabled = busy

    def _tick(self) -> None:
        if self._report is None:
            return
        progress = self._report()
        if progress.share != self._share:
            self._advanced, self._share = time.monotonic(), progress.share
        left = time_left(self._advanced - self._started, progress.share, 1 - progress.share)
        self._status.say(f"{progress.text}\n{left}".strip())
        # Qt would otherwise repaint the whole window, canvas included, inside this call.
        self.bar.native.setUpdatesEnabled(False)
        self.bar.value = round(_BAR_STEPS * progress.share)
        self.bar.native.setUpdatesEnabled(True)

    def _cancel(self) -> None:
        if self._task:
            self._task.cancel()
