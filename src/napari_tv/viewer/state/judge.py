"""The verdict on what is on screen, and the layers that back it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

from napari.layers import Image, Points
from psygnal import SignalGroupDescriptor

from napari_tv.models import HalfQuadratic
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.judging import evidence, verdict
from napari_tv.viewer.judging.verdict import Finding
from napari_tv.viewer.judging.wording import NO_NOTE, Note, advice_to_keep_structure, worst_of
from napari_tv.viewer.runs.pictures import Outcome
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import channels, meaning
from napari_tv.viewer.state.screen import Shown
from napari_tv.viewer.state.status import reason
from napari_tv.viewer.state.workspace import Workspace

_findings: WeakKeyDictionary[Outcome, list[Finding] | str] = WeakKeyDictionary()
"""Each outcome is checked once. A text says why that failed."""


class _Judged(NamedTuple):
    name: str
    finding: Finding
    shown: Shown


@dataclass(eq=False)
class Judge:
    """``verdict`` is empty, or that of the pictures that ``follow`` was given last.

    ``worst`` is the channel that it speaks of, and ``places`` counts what ``mark`` would mark.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    verdict: Note = NO_NOTE
    worst: Shown | None = None
    places: int = 0
    shows_removed: bool = False
    shows_edges: bool = False
    reference: Image | None = None

    def __post_init__(self) -> None:
        viewer = self.workspace.viewer
        self._removed, self._edges = Writer(viewer, "removed"), Writer(viewer, "edges")
        self._shown: Sequence[Shown] = ()
        self._judged: list[_Judged] = []
        self._checking: tuple[list[Outcome], Task] | None = None
        self._backing: tuple[Any, Task | None] = None, None
        self._marks: tuple[list[Finding], Points, str] | None = None
        self._is_named, self._scores = False, ""
        for event in (self.events.shows_removed, self.events.shows_edges, self.events.reference):
            event.connect(self._update)

    def follow(self, shown: Sequence[Shown], is_one_of_several: bool) -> None:
        self._shown, self._is_named = shown, is_one_of_several
        self._update()

    def _update(self) -> None:
        restored = [own for own in self._shown if own.layer is not None]
        outcomes = [own.outcome for own in restored if own.outcome]
        if len(outcomes) < len(restored):  # The verdict on some channels would pass for all.
            outcomes = []
        self._check([outcome for outcome in outcomes if outcome not in _findings])
        found = [_findings[outcome] for outcome in outcomes if outcome in _findings]
        failure = next((own for own in found if isinstance(own, str)), "")
        is_known = bool(found) and len(found) == len(outcomes) and not failure
        self._judged = [each for own in restored for each in _named(own)] if is_known else []
        worst = max(self._judged, key=lambda own: own.finding.severity, default=None)
        self.worst = worst.shown if worst else restored[0] if is_known else None
        self._drop_stale_marks()
        self._back(self.worst, is_due=bool(restored))
        self.places = sum(len(own.finding.check.places) for own in self._judged)
        if worst:
            self.verdict = self._in_words(worst)
        elif is_known:
            self.verdict = Note("Zoom in to full resolution to check what was removed.")
        elif failure:
            self.verdict = Note(text=failure, is_warning=True)
        else:
            self.verdict = Note("Checking what was removed…") if outcomes else NO_NOTE

    def _in_words(self, worst: _Judged) -> Note:
        text, count = str(worst.finding.check), len(self._judged)
        if worst.finding.check.reasons and worst.shown.outcome:
            text += f" {advice_to_keep_structure(worst.shown.outcome.recipe.model)}"
        if count > 1 or self._is_named:
            text = f"{worst_of(worst.name, count)}: {text}"
        details = [f"{own.name}: {own.finding.check}" for own in self._judged if count > 1]
        purpose = "What was removed is searched for structure that noise does not explain."
        return Note(
            text=f"{text}\n{self._scores}".strip(),
            detail="\n".join([purpose, *details]),
            is_warning=not worst.finding.check.passed,
        )

    def _check(self, outcomes: list[Outcome]) -> None:
        """Work on these in the background, and on nothing else."""
        if self._checking:
            asked, task = self._checking
            if outcomes and set(outcomes) <= set(asked) and not task.done:
                return
            task.cancel()
        self._checking = None

        def keep(outcome: Outcome, found: list[Finding] | str) -> None:
            _findings[outcome] = found
            self._update()

        def failed(error: BaseException) -> None:
            for outcome in outcomes:
                _findings.setdefault(outcome, f"The result could not be checked: {reason(error)}")
            self._update()

        def work(task: Task) -> None:
            for outcome in outcomes:
                task.post(outcome, partial(keep, outcome, verdict.findings(outcome)))

        if outcomes:
            self._checking = outcomes, self.workspace.tasks.start(Task(work), failed)

    def _back(self, worst: Shown | None, is_due: bool) -> None:
        """Bring the scores and the layers of evidence in line with the verdict. While one
        ``is_due``, those layers are only hidden, since napari is slow to remove a layer."""
        outcome = worst.outcome if worst else None
        has_edges = outcome is None or isinstance(outcome.result.model, HalfQuadratic)
        removed, edges = self.shows_removed and is_due, self.shows_edges and has_edges and is_due
        asked, task = self._backing
        if asked == (wanted := (outcome, removed, edges, self.reference)):
            return
        self._backing, self._scores = (wanted, None), ""
        if task:
            task.cancel()
        for writer, is_wanted in ((self._removed, removed), (self._edges, edges)):
            if writer.layer is not None and not writer.is_renamed:
                if not is_wanted:
                    writer.remove()
                elif asked[0] is not outcome:
                    layers.set_visible(writer.layer, False)
        reference = meaning.levels(self.reference) if self.reference else None
        if worst is None or outcome is None or not (removed or edges or reference):
            return

        def tell(scores: str) -> None:
            self._scores = scores
            self._update()

        def work(task: Task) -> None:
            if removed:
                task.post("removed", evidence.removed(self._removed, worst.source, outcome))
            if edges:
                task.post("edges", evidence.edges(self._edges, worst.source, outcome))
            if reference:
                task.post("scores", partial(tell, verdict.scores(outcome, reference)))

        self._backing = wanted, self.workspace.tasks.start(Task(work), self.workspace.status.fail)

    def mark(self) -> Points:
        """Show in a Points layer where structure was removed. It goes when its picture does."""
        if not self.places or self.worst is None:
            raise ValueError("There are no places to mark.")
        self._remove_marks()
        named = [(own.name, own.finding) for own in self._judged]
        points = evidence.mark(self.workspace.viewer, self.worst.source, named)
        self._marks = [own.finding for own in self._judged], points, points.name
        return points

    def _drop_stale_marks(self) -> None:
        if self._marks and not set(self._marks[0]) & {own.finding for own in self._judged}:
            self._remove_marks()

    def _remove_marks(self) -> None:
        """Marks that the user has renamed are theirs."""
        marks, self._marks = self._marks, None
        if marks and marks[1].name == marks[2]:
            layers.remove(self.workspace.viewer, marks[1])


def _named(shown: Shown) -> list[_Judged]:
    assert shown.outcome is not None
    found, names = _findings[shown.outcome], channels.names(shown.source)
    assert not isinstance(found, str)
    if len(names) != shown.outcome.dataset.layout.length("C"):  # The axes were corrected since.
        names = [f"channel {k}" for k in range(shown.outcome.dataset.layout.length("C"))]
    return [_Judged(names[finding.channel], finding, shown) for finding in found]
