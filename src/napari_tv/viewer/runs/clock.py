"""Polling the tasks that belong to no widget, such as a script's.

vispy's timer runs on the window's event loop, so this needs no import of Qt.
"""

from typing import Any

from napari.utils.notifications import show_error
from vispy import app

from napari_tv.viewer.runs.task import Task

_INTERVAL = 0.02
"""Seconds. Chosen: about one refresh of the screen."""
_timers: set[Any] = set()
"""A timer stops when nothing refers to it."""


def keep_polling(task: Task) -> None:
    """Poll the task from the event loop until it is done."""
    timer = app.Timer(_INTERVAL, lambda _: task.poll(), start=True)
    _timers.add(timer)
    task.when_done += [timer.stop, lambda: _timers.discard(timer)]


def tell_error(task: Task) -> None:
    """Show the task's error, if it has one, as a notification."""
    if task.error:
        show_error(str(task.error))
