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
"""Chosen: after this long, the time left can be estimated and is worth showing."""
_MOST_OF_A_UNIT = 90
"""Chosen: from this many seconds on the time left is given in minutes, and likewise in hours."""


def reason(error: BaseException) -> str:
    """An error's message, or some words for one that has none."""
    if isinstance(error, MemoryError) and not str(error):
        return "There is not enough memory."
    return str(error) or type(error).__name__


@dataclass(eq=False)
class Status:
    """The panel's line on what happened last."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    note: Note = NO_NOTE

    def say(self, text: object, detail: str = "") -> None:
        self.note = Note(text=for_the_panel(str(text)), detail=detail)

    def warn(self, error: BaseException) -> None:
        """Show an error in the line only, as suits a value that the user is still typing."""
        self.note = Note(text=for_the_panel(reason(error)), is_warning=True)

    def fail(self, error: BaseException) -> None:
        """Show an error in the line, and as one of napari's notifications."""
        self.warn(error)
        notification = Notification.from_exception(error)
        notification.message = self.note.text
        notification_manager.dispatch(notification)


class Progress(NamedTuple):
    """The ``fraction`` of the work that is done, from 0 to 1, and a ``text`` on it."""

    fraction: float
    text: str


def time_left(seconds: float, done: float, left: float) -> str:
    """A sentence on the time that the fraction ``left`` of the work will take, if the fraction
    ``done`` took ``seconds``. It is empty while that cannot be estimated."""
    if seconds < _LONG_SECONDS or done <= 0 or left <= 0:
        return ""
    seconds_left = seconds * left / done
    if seconds_left < _MOST_OF_A_UNIT:
        return f"About {math.ceil(seconds_left)} s left."
    if seconds_left < 60 * _MOST_OF_A_UNIT:
        return f"About {seconds_left / 60:.0f} min left."
    return f"About {seconds_left / 3600:.1f} h left."


@dataclass(eq=False)
class Activity:
    """Runs one long task at a time, with progress and Cancel. While it ``is_busy``, its owner must
    call ``tick`` regularly."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    tasks: Tasks
    status: Status
    is_busy: bool = False
    fraction: float = 0.0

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
        continues: bool = False,
    ) -> None:
        """Start a task, and show the progress that ``report`` returns until the task ends.

        ``conclude`` is then called to set the status, which an error replaces. A task that
        ``continues`` the last one keeps that one's clock for the time left.
        """

        def finish() -> None:
            self.tick()
            self._task = self._report = None
            self.is_busy = False
            conclude()

        self.check_free()
        self._task, self._report, self.is_busy = task, report, True
        if not continues:
            self._started, self.fraction = time.monotonic(), 0.0
        task.progress = lambda: report().fraction
        task.when_done.append(finish)
        self.tasks.start(task, self.status.fail)
        self.tick()

    def tick(self) -> None:
        if self._report is None:
            return
        progress = self._report()
        if progress.fraction != self.fraction:
            self._advanced, self.fraction = time.monotonic(), progress.fraction
        left = time_left(self._advanced - self._started, progress.fraction, 1 - progress.fraction)
        self.status.say(f"{progress.text}\n{left}".strip())

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()
