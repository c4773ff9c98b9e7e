"""One Run: the restorations of its channels, one after another."""

from collections.abc import Callable, Sequence

from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.restoration import Restoration
from napari_tv.viewer.runs.results import Results
from napari_tv.viewer.state.status import Activity, Progress


class Runner:
    """Runs restorations as the workspace's activity. ``current`` is the one that began last."""

    def __init__(self, activity: Activity) -> None:
        self._activity, self._results = activity, Results()
        self.current: Restoration | None = None

    def start(
        self, restorations: Sequence[Restoration], ended: Callable[[bool], None], index: int = 0
    ) -> None:
        """Run the restorations from ``index`` on, but not those whose source has been deleted.

        One that fails or is cancelled ends the Run. ``ended`` is then called with whether all have
        succeeded.
        """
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
            unconverged = [r for r in restorations if r.outcome and not r.outcome.result.converged]
            reported = unconverged[0] if current.succeeded and unconverged else current
            self._activity.status.say(
                f"{reported.source.name}: {reported.status}"
                if unconverged and count > 1
                else text(),
                records.accuracy(reported.outcome.result) if reported.outcome else "",
            )
            ended(all(restoration.succeeded for restoration in restorations))

        self._activity.start(
            current.begin(),
            lambda: Progress(fraction=(index + current.progress) / count, text=text()),
            conclude,
            continues=index > 0,
        )
