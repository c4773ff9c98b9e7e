"""Running a task in one of napari's thread workers. Importing this needs a Qt binding."""

from collections.abc import Callable
from typing import Protocol
from weakref import ref

from napari.qt.threading import FunctionWorker, create_worker
from napari.utils.progress import cancelable_progress
from vispy import app

_TICK_SECONDS = 0.1
_PERCENT = 100


class Task(Protocol):
    """What a worker needs of a ``task.Task``."""

    title: str
    done: bool
    progress: Callable[[], float]
    when_done: list[Callable[[], object]]

    def run(self) -> None: ...

    def cancel(self) -> None: ...


class _Work:
    """The function that a worker calls.

    napari keeps a registered worker for as long as its window, so this refers to the task and its
    arrays only weakly. napari shows its ``str`` when it asks whether to close.
    """

    def __init__(self, task: Task) -> None:
        self.task, self._title = ref(task), task.title

    def __call__(self) -> None:
        if task := self.task():
            task.run()

    def __str__(self) -> str:
        return f"'{self._title}'"


class _Worker(FunctionWorker[None]):
    """A worker that cancels its task when it is told to quit."""

    def __init__(self, work: _Work) -> None:
        super().__init__(work)
        self._task = work.task

    def quit(self) -> None:
        """napari calls this when it closes. The solver stops between two of its own steps."""
        super().quit()
        if task := self._task():
            task.cancel()


class _ActivityBar:
    """A task's progress bar and Cancel button in napari's activity dock.

    napari processes events whenever it makes or moves such a bar. That is therefore done from a
    timer of its own, and never in the middle of a command or of a task's action.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._bar: cancelable_progress | None = None
        self._is_ticking = False
        self._timer = app.Timer(_TICK_SECONDS, self._tick, start=True)
        task.when_done.append(self._close)

    def _tick(self, _: object) -> None:
        if self._is_ticking:
            return
        self._is_ticking = True
        try:
            self._update()
        finally:
            self._is_ticking = False
        if self._task.done:
            self._close()

    def _update(self) -> None:
        if self._bar is None:
            # tqdm's usual figures would push Cancel out of the dock.
            self._bar = cancelable_progress(
                desc=self._task.title, total=_PERCENT, bar_format="|{elapsed}"
            )
        elif self._bar.is_canceled:
            self._task.cancel()
        elif (gained := int(_PERCENT * self._task.progress()) - self._bar.n) > 0:
            self._bar.update(gained)

    def _close(self) -> None:
        self._timer.stop()
        if self._bar is not None and not self._is_ticking:
            self._bar.close()
            self._bar = None


def start(task: Task) -> None:
    """Start a task in a worker. A task with a title is registered with the window, which then shows
    its progress and asks before closing."""
    if task.title:
        _ActivityBar(task)
        create_worker(_Work(task), _worker_class=_Worker).start()
    else:
        _Worker(_Work(task)).start()
