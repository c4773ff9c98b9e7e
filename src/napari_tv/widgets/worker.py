"""Polling a workspace's background tasks from Qt's event loop."""

from contextlib import suppress

from qtpy.QtCore import QObject, QThreadPool, QTimer, Signal

from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.runs.tasks import Tasks

_LEAST_THREADS = 16
"""Chosen. Qt gives napari's workers one thread a core, and on a small machine a preview would wait
behind a long run. Most of these threads only wait for our own pool, which has one a core."""


class Worker(QObject):
    """Polls the tasks when they ask for it. Each turn of the event loop carries out at most one
    action of one task."""

    _due = Signal()

    def __init__(self, parent: QObject, tasks: Tasks) -> None:
        super().__init__(parent)
        pool = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), _LEAST_THREADS))
        self._tasks = tasks
        self._timer = QTimer(self, singleShot=True, interval=0)
        self._timer.timeout.connect(tasks.poll)
        self._due.connect(self._timer.start)
        self.destroyed.connect(lambda: tasks.abandon())
        tasks.on_wake = self.wake

    @property
    def tasks(self) -> list[Task]:
        return self._tasks.running

    def wake(self) -> None:
        with suppress(RuntimeError):  # The widget is gone.
            self._due.emit()

    def cancel(self) -> None:
        self._tasks.cancel()
