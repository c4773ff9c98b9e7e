"""Polling background tasks from Qt's event loop."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from napari.utils.notifications import Notification, notification_manager
from qtpy.QtCore import QObject, QTimer, Signal

from napari_tv.viewer.task import Task


def notify(error: BaseException) -> None:
    notification_manager.dispatch(Notification.from_exception(error))


class Worker(QObject):
    """Each turn of the event loop carries out one action of one task."""

    _due = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.tasks: list[Task] = []
        self._timer = QTimer(self, singleShot=True, interval=0)
        self._timer.timeout.connect(self._poll)
        self._due.connect(self._timer.start)
        self.destroyed.connect(partial(_cancel, self.tasks))

    def wake(self) -> None:
        with suppress(RuntimeError):  # The widget is gone.
            self._due.emit()

    def watch(self, task: Task, failed: Callable[[BaseException], object] = notify) -> Task:
        def finish() -> None:
            self.tasks.remove(task)
            if task.error:
                failed(task.error)

        self.tasks.append(task)
        task.when_done.append(finish)
        self.wake()
        return task

    def _poll(self) -> None:
        for task in list(self.tasks):
            if task.poll():
                return

    def cancel(self) -> None:
        for task in list(self.tasks):
            task.cancel()


def _cancel(tasks: list[Task], *_: object) -> None:
    """The widgets that their endings would update no longer exist."""
    for task in tasks:
        task.when_done.clear()
        task.cancel()
