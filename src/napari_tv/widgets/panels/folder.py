"""Running the present recipe on a folder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qtpy.QtWidgets import QPlainTextEdit

from napari_tv.io import batch, identity
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.task import Task
from napari_tv.widgets.dialogs import ask_folder
from napari_tv.widgets.fields import button, stack
from napari_tv.widgets.status import Activity, Progress, Status
from napari_tv.widgets.worker import Worker

_LOG_HEIGHT = 110


class _Log(batch.Listener):
    def __init__(self) -> None:
        self.state = Progress(0.0, "Looking for images…")
        self.finished = 0
        self.failures: list[str] = []
        self.remarks: list[str] = []

    def written(self, text: str) -> None:
        self.finished += 1

    def remark(self, text: str) -> None:
        self.remarks.append(text)

    def failure(self, text: str) -> None:
        self.failures.append(f"Failed: {text}")

    @contextmanager
    def progress(self, source: Path, index: int, count: int) -> Iterator[Callable[[float], None]]:
        def hear(share: float) -> None:
            self.state = Progress((index + share) / count, f"{index + 1} of {count}: {source.name}")

        hear(0.0)
        yield hear


class FolderPanel:
    def __init__(
        self, worker: Worker, status: Status, activity: Activity, recipe: Callable[[], Recipe]
    ) -> None:
        self._worker, self._activity, self._recipe = worker, activity, recipe
        self.apply = button(
            "Apply to a folder…",
            "Restore every image in a folder. What is automatic here is chosen for each anew.",
        )
        self.log = QPlainTextEdit(readOnly=True, visible=False, maximumHeight=_LOG_HEIGHT)
        self.widget = stack(self.apply, self.log)
        status.on_click(self.apply, self._ask)
        activity.locked.append(self.apply)

    def _ask(self) -> None:
        recipe = self._recipe()
        if not (raw := ask_folder(self.widget, "The folder of images to restore")):
            return
        if output := ask_folder(self.widget, "The folder for the results", str(raw.parent)):
            self._start(recipe, raw, output)

    def _start(self, recipe: Recipe, raw: Path, output: Path) -> None:
        if identity.is_same(raw, output):
            raise ValueError("Choose another folder for the results than that of the images.")
        log = _Log()
        task = Task(
            lambda _: batch.Batch(recipe, log).run(batch.plan([raw], output)), self._worker.wake
        )

        def conclude() -> str:
            lines = [*log.failures, *log.remarks]
            self.log.setPlainText("\n".join(lines))
            self.log.setVisible(bool(lines))
            text = f"{log.finished} restored into {output.name}, {len(log.failures)} failed."
            return f"Cancelled: {text} Apply it again to resume." if task.cancelled else text

        self._activity.follow(task.start(), lambda: log.state, conclude)
