"""Work on a thread of its own, whose effects on the viewer happen on the viewer's thread."""

import atexit
import threading
from collections.abc import Callable, Hashable
from weakref import WeakSet

from napari_tv.core import threads

Action = Callable[[], object]


class Task:
    """``work`` runs in the background and may ``post`` actions, which ``poll`` carries out.

    ``wake`` is called, from any thread, whenever a poll is due. napari's own workers are not used:
    they need Qt, queue every yield without limit, and go silent on a RuntimeError.
    """

    def __init__(self, work: Callable[["Task"], object], wake: Action = lambda: None) -> None:
        self.wake = wake
        self.error: BaseException | None = None
        self.cancelled = self.done = False
        self.when_done: list[Action] = []
        self._pending: dict[Hashable, Action] = {}
        self._lock, self._stop, self._ended = threading.Lock(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, args=[work], daemon=True)

    def start(self) -> "Task":
        _tasks.add(self)
        self._thread.start()
        return self

    def _run(self, work: Callable[["Task"], object]) -> None:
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

    def _finish(self) -> None:
        self._stop.set()
        self.done = True
        with self._lock:
            self._pending.clear()
        while self.when_done:
            self.when_done.pop(0)()

    def join(self, timeout: float | None = None) -> None:
        self._ended.wait(timeout)


_tasks: WeakSet[Task] = WeakSet()


@atexit.register
def _stop_all() -> None:
    for task in list(_tasks):
        task._stop.set()
    for task in list(_tasks):
        task.join(2)
