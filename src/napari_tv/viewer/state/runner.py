"""One Run: the restorations of its channels, one after another."""

from collections.abc import Callable, Sequence

from napari_tv.viewer.runs import pictures
from napari_tv.viewer.runs.restoration import Restoration
from napari_tv.viewer.runs.results import Results
from napari_tv.viewer.state.status import Activity, Progress


class Runner:
    def __init__(self, activity: Activity) -> None:
        self._activity, self._results = activity, Results()
        self.current: Restoration | None = None

    def start(
        self, restorations: Sequence[Restoration], ended: Callable[[bool], None], index: int = 0
    ) -> None:
        """A restoration that fails or is cancelled ends the Run. ``ended`` hears whether all have
        succeeded."""
        self.current = current = restorations[index]
        count = len(restorations)

        def text() -> str:
            return f"{index + 1} of {count}: {current.status}" if count > 1 else current.status

        def conclude() -> None:
            self._results.add(current)
            present = [k for k in range(count) if restorations[k].source in current.viewer.layers]
            later = [k for k in present if k > index]
            if current.succeeded and later:
                self.start(restorations, ended, later[0])
                return
            unfinished = [r for r in restorations if r.outcome and not r.outcome.result.converged]
            told = unfinished[0] if current.succeeded and unfinished else current
            self._activity.status.say(
                f"{told.source.name}: {told.status}" if unfinished and count > 1 else text(),
                pictures.accuracy(told.outcome.result) if told.outcome else "",
            )
            ended(all(restoration.succeeded for restoration in restorations))

        self._activity.start(
            current.begin(),
            lambda: Progress((index + current.progress) / count, text()),
            conclude,
            goes_on=index > 0,
        )
