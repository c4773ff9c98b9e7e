"""Running a recipe on every image in a folder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from psygnal import SignalGroupDescriptor

from napari_tv.io import batch, identity
from napari_tv.pipeline.recipe import Recipe
from napari_tv.viewer.judging.wording import for_the_panel
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.state.status import Activity, Progress


class _Log(batch.Listener):
    """Collects what a batch reports from its thread, for the panel to read."""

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
        def advance(fraction: float) -> None:
            self.state = Progress(
                fraction=(index + fraction) / count, text=f"{index + 1} of {count}: {source.name}"
            )

        advance(0.0)
        yield advance


@dataclass(eq=False)
class FolderRun:
    """Runs a batch as the workspace's activity. ``log`` has the last one's failures and remarks."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    activity: Activity
    log: tuple[str, ...] = ()

    def start(self, recipe: Recipe, raw: Path, output: Path) -> None:
        """Restore every image of every file in the folder ``raw`` into the folder ``output``."""
        if identity.is_same(raw, output):
            raise ValueError("Choose another folder for the results than that of the images.")
        log = _Log()
        task = Task(
            lambda _: batch.Batch(recipe, log, series=batch.ALL).run(batch.plan([raw], output)),
            title="Restoring a folder",
        )

        def conclude() -> None:
            self.log = tuple(map(for_the_panel, [*log.failures, *log.remarks]))
            text = f"{log.finished} restored into {output.name}, {len(log.failures)} failed."
            resume = f"Cancelled: {text} Apply it again to resume."
            self.activity.status.say(resume if task.cancelled else text)

        self.activity.start(task, lambda: log.state, conclude)
