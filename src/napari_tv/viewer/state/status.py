"""What happened last, and the one long task that is under way."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from napari.utils.notifications import Notification, notification_manager
from psygnal import SignalGroupDescriptor

from napari_tv.viewer.judging.wording import NO_NOTE, Note, for_the_panel
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.runs.tasks import Tasks

_LONG_SECONDS = 3
"""Chosen: after so long, the time left is worth telling and can be judged."""


def reason(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "There is not enough memory."
    return str(error) or type(error).__name__


@dataclass(eq=False)
class Status:
    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    note: Note = NO_NOTE

    def say(self, text: object, detail: str = "") -> None:
        self.note = Note(text=for_the_panel(str(text)), detail=detail)

    def warn(self, error: BaseException) -> None:
        """Without a notification, as suits a value that the user is still typing."""
        self.note = Note(text=for_the_panel(reason(error)), is_warning=True)

    def fail(self, error: BaseException) -> None:
        self.warn(error)
        notification = Notification.from_exception(error)
        notification.message = self.note.text
        notification_manager.dispatch(notification)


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


@dataclass(eq=False)
class Activity:
    """One long task at a time. ``tick`` is to be called now and then while it ``is_busy``."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    tasks: Tasks
    status: Status
    is_busy: bool = False
    share: float = 0.0

    def __post_init__(self) -> None:
        self._task: Task | None = None
        self._report: Callable[[], Progress] | None = None
        self._started = self._advanced = 0.0

    def check_free(self) -> None:
        if self.is_busy:
            raise RuntimeError("Wait until the present work ends, or cancel it.")

    def start(
        self,
        task: Task,
        report: Callable[[], Progress],
        conclude: Callable[[], None],
        goes_on: bool = False,
    ) -> None:
        """Show what ``report`` gives until the task ends. ``conclude`` then has the last word,
        unless the task has failed. A task that ``goes_on`` with the last one's shares its clock."""

        def finish() -> None:
            self.tick()
            self._task = self._report = None
            self.is_busy = False
            conclude()

        self.check_free()
        self._task, self._report, self.is_busy = task, report, True
        if not goes_on:
            self._started, self.share = time.monotonic(), 0.0
        task.progress = lambda: report().share
        task.when_done.append(finish)
        self.tasks.start(task, self.status.fail)
        self.tick()

    def tick(self) -> None:
        if self._report is None:
            return
        progress = self._report()
        if progress.share != self.share:
            self._advanced, self.share = time.monotonic(), progress.share
        left = time_left(self._advanced - self._started, progress.share, 1 - progress.share)
        self.status.say(f"{progress.text}\n{left}".strip())

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()
