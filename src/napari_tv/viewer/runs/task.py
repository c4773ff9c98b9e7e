"""Work in the background, whose effects on the viewer happen in the viewer's thread."""

import atexit
import threading
from collections.abc import Callable, Hashable
from weakref import WeakSet

from napari.components import ViewerModel

from napari_tv.core import threads

Action = Callable[[], object]

_EXIT_SECONDS = 2


def has_window(viewer: ViewerModel) -> bool:
    return hasattr(viewer, "window")


class Task:
    """``work`` runs in the background and may ``post`` actions, which ``poll`` carries out.

    A worker's own signals would queue every picture, however slowly the window draws. A posted
    action replaces a stale one instead. ``wake`` is called, from any thread, whenever a poll is
    due. A task with a ``title`` shows in napari's activity dock, with its ``progress`` from 0 to 1.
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
        """In one of napari's workers. They need Qt, so without a window it gets a plain thread."""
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
        """Only the first caller gets it."""
        with self._lock:
            work, self._work = self._work, None
        return work

    def run(self) -> None:
        """Do the work in this thread. No error escapes: a worker goes silent on a RuntimeError."""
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
        """From the work. It replaces an action with the same key that is still waiting."""
        threads.check_cancelled()
        with self._lock:
            self._pending[key] = action
        self.wake()

    def poll(self) -> bool:
        """Carry out one action, so that the window stays responsive. True if there was one."""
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
        """Takes effect at once. The work stops at its next check, and nothing more is shown."""
        self.cancelled = self.cancelled or not self.done
        self._finish()

    def abandon(self) -> None:
        """Cancel, and tell nobody: the widgets that would hear of it no longer exist."""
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
        self._ended.wait(timeout)


_tasks: WeakSet[Task] = WeakSet()


@atexit.register
def _stop_all() -> None:
    """A script may end without closing its window, and Qt would then wait for every worker."""
    for task in list(_tasks):
        task.abandon()
    for task in list(_tasks):
        task.join(_EXIT_SECONDS)
