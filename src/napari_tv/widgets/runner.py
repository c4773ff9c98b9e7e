"""One Run: the restorations of its layers, one after another."""

from collections.abc import Callable, Sequence

from napari_tv.viewer.restoration import Restoration
from napari_tv.viewer.results import Results
from napari_tv.widgets.status import Activity, Progress


class Runner:
    """``ended`` hears of each restoration. One that fails or is cancelled ends the Run."""

    def __init__(self, activity: Activity, ended: Callable[[Restoration], None]) -> None:
        self._activity, self._ended, self._results = activity, ended, Results()
        self.current: Restoration | None = None

    def start(self, restorations: Sequence[Restoration], index: int = 0) -> None:
        self.current = current = restorations[index]
        count = len(restorations)

        def text() -> str:
            return f"{index + 1} of {count}: {current.status}" if count > 1 else current.status

        def conclude() -> str:
            self._results.add(current)
            self._ended(current)
            unfinished = [r for r in restorations if r.outcome and not r.outcome.result.converged]
            if current.succeeded and unfinished and count > 1:
                return f"{unfinished[0].source.name}: {unfinished[0].status}"
            return text()

        def go_on() -> None:
            present = range(index + 1, count)
            later = [k for k in present if restorations[k].source in current.viewer.layers]
            if current.succeeded and later:
                self.start(restorations, later[0])

        self._activity.follow(
            current.start().task,
            lambda: Progress((index + current.progress) / count, text()),
            conclude,
            goes_on=index > 0,
        )
        current.task.when_done.append(go_on)
