"""Work in the background, whose effects on the viewer happen in the viewer's thread."""

import atexit
import threading
from collections.abc import Callable, Hashable
from weakref import WeakSet

from napari.components import ViewerModel

from napari_tv.core import threads

Action = Callable[[], object]

_EXIT_SECONDS = 2
"""Chosen: how long Python's exit waits for each cancelled task."""


def has_window(viewer: ViewerModel) -> bool:
    return hasattr(viewer, "window")


class Task:
    """A function that runs in the background, and the actions that it posts for the viewer's
    thread.

    The work never touches the viewer. It calls ``post``, and the viewer's thread carries the
    actions out in ``poll``. A worker's own signals are not used for this, since they would queue
    every picture however slowly the window draws.

    Parameters
    ----------
    work
        It is called with this task.
    wake
        It is called, from any thread, whenever a poll is due.
    title, progress
        A task with a title shows in napari's activity dock, with its progress from 0 to 1.

    Attributes
    ----------
    done, cancelled, error
        Whether the task is over, whether it was cancelled, and what it raised.
    when_done
        Actions that are carried out once in the viewer's thread, however the task ends.
    """

    def __init__(
        self,
        work: Callable[["Task"], object],
        wake: Action = lambda: None,
        title: str = "",
        progress: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.wake, self.title, self.progress = wake, title, progress
        self.error: BaseException | None = None
        self.cancelled = self.done = False
        self.when_done: list[Action] = []
        self._work: Callable[[Task], object] | None = work
        self._pending: dict[Hashable, Action] = {}
        self._lock, self._stop, self._ended = threading.Lock(), threading.Event(), threading.Event()

    def start(self, viewer: ViewerModel) -> "Task":
        """Start in one of napari's workers. They need Qt, so without a window use a plain
        thread."""
        _tasks.add(self)
        if has_window(viewer):
            from napari_tv.viewer.runs import workers

            workers.start(self)
        else:
            self.start_thread()
        return self

    def start_thread(self) -> None:
        threading.Thread(target=self.run, daemon=True).start()

    @property
    def is_waiting(self) -> bool:
        """Whether no thread has taken up the work yet."""
        return self._work is not None

    def _take_work(self) -> Callable[["Task"], object] | None:
        """Return the work to the first caller only, so that it never runs twice."""
        with self._lock:
            work, self._work = self._work, None
        return work

    def run(self) -> None:
        """Do the work in this thread. Errors are kept in ``error``, since one of napari's workers
        emits no signal at all after a RuntimeError."""
        if (work := self._take_work()) is None:
            return
        try:
            with threads.cancel_on(self._stop):
                work(self)
        except threads.Cancelled:
            pass
        except Exception as error:
            if not self.done:
                self.error = error
        finally:
            self._ended.set()
            self.wake()

    def post(self, key: Hashable, action: Action) -> None:
        """Queue an action, from the work. It replaces a waiting action with the same key."""
        threads.check_cancelled()
        with self._lock:
            self._pending[key] = action
        self.wake()

    def poll(self) -> bool:
        """Carry out one action only, so that the window stays responsive. Returns whether there was
        one."""
        ended = self._ended.is_set()
        with self._lock:
            action = self._pending.pop(next(iter(self._pending), None), None)
        if self.done or action is None:
            if ended:
                self._finish()
            return False
        try:
            action()
        except Exception as error:
            self.error = error
            self._finish()
        self.wake()
        return True

    def cancel(self) -> None:
        """End the task at once. No more actions are carried out, and the work stops at its next
        check."""
        self.cancelled = self.cancelled or not self.done
        self._finish()

    def abandon(self) -> None:
        """Cancel without calling ``when_done``, whose widgets no longer exist."""
        self.when_done.clear()
        self.cancel()

    def _finish(self) -> None:
        self._stop.set()
        self.done = True
        if self._take_work():
            self._ended.set()
        with self._lock:
            self._pending.clear()
        while self.when_done:
            self.when_done.pop(0)()

    def join(self, timeout: float | None = None) -> None:
        """Wait until the work itself has stopped."""
        self._ended.wait(timeout)


_tasks: WeakSet[Task] = WeakSet()


@atexit.register
def _stop_all() -> None:
    """Cancel all tasks. A script may end without closing its window, and Qt would then wait for
    every worker."""
    for task in list(_tasks):
        task.abandon()
    for task in list(_tasks):
        task.join(_EXIT_SECONDS)
