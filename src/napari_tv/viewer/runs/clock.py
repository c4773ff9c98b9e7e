"""Polling tasks that belong to no widget. vispy's timer runs on the window's event loop, without
our using Qt."""

from typing import Any

from napari.utils.notifications import show_error
from vispy import app

from napari_tv.viewer.runs.task import Task

_INTERVAL = 0.02
_timers: set[Any] = set()


def keep_polling(task: Task) -> None:
    timer = app.Timer(_INTERVAL, lambda _: task.poll(), start=True)
    _timers.add(timer)
    task.when_done += [timer.stop, lambda: _timers.discard(timer)]


def tell_error(task: Task) -> None:
    if task.error:
        show_error(str(task.error))
