"""The background tasks of one dock widget."""

from collections.abc import Callable

from napari.components import ViewerModel

from napari_tv.viewer.runs.task import Action, Task


class Tasks:
    """The running tasks, and the actions that wait for the next turn of the event loop.

    The owner of the event loop sets ``on_wake``, and calls ``poll`` soon after each call of that.
    """

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self.running: list[Task] = []
        self.on_wake: Action = lambda: None
        self._soon: dict[Action, None] = {}

    def wake(self) -> None:
        self.on_wake()

    @property
    def is_idle(self) -> bool:
        return not (self.running or self._soon)

    def soon(self, action: Action) -> None:
        """Carry out an action at a later poll, once, however often it is asked for until then."""
        self._soon[action] = None
        self.wake()

    def start(self, task: Task, failed: Callable[[BaseException], object]) -> Task:
        """Start a task. If it raises an error, ``failed`` is called with that."""

        def finish() -> None:
            self.running.remove(task)
            if task.error:
                failed(task.error)

        self.running.append(task)
        task.wake = self.wake
        task.when_done.append(finish)
        return task.start(self.viewer)

    def poll(self) -> None:
        """Carry out one action of one task. The actions requested by ``soon`` are carried out
        before and after it, so that a new picture and the panel's words on it are painted together.
        """
        self._catch_up()
        for task in list(self.running):
            if task.poll():
                break
        self._catch_up()

    def _catch_up(self) -> None:
        for action in list(self._soon):
            if action in self._soon:
                del self._soon[action]
                self.wake()  # The rest is still due if this action fails.
                action()

    def cancel(self) -> None:
        while self.running:
            self.running[0].cancel()
        self._soon.clear()

    def abandon(self) -> None:
        while self.running:
            self.running.pop().abandon()
        self._soon.clear()
