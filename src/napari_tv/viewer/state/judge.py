"""The verdict on the results that are on screen, and the layers that show its evidence.

Each finished result is given to ``check_residual`` once, in the background. The verdict is the
check of the worst selected channel. The residual, the edges and the scores against a reference are
computed for that channel only, and only while the user asks for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

from napari.layers import Image, Points
from psygnal import SignalGroupDescriptor

from napari_tv.models import HalfQuadratic
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.judging import evidence, verdict
from napari_tv.viewer.judging.verdict import ChannelCheck
from napari_tv.viewer.judging.wording import NO_NOTE, Note, advice_to_keep_structure, worst_of
from napari_tv.viewer.runs.records import Outcome
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import channels, meaning
from napari_tv.viewer.state.screen import Shown
from napari_tv.viewer.state.status import reason
from napari_tv.viewer.state.workspace import Workspace

_checks: WeakKeyDictionary[Outcome, list[ChannelCheck] | str] = WeakKeyDictionary()
"""For each outcome that any widget has checked: its channels' checks, or why they failed to run."""


class _JudgedChannel(NamedTuple):
    name: str
    result: ChannelCheck
    shown: Shown


class _EvidenceRequest(NamedTuple):
    """Which evidence is wanted, and for which outcome."""

    outcome: Outcome | None = None
    has_residual: bool = False
    has_edges: bool = False
    reference: Image | None = None


class _Marks(NamedTuple):
    """The Points layer that marks the places of some ``checks``, and the name that we gave it."""

    checks: set[ChannelCheck]
    layer: Points
    name: str


@dataclass(eq=False)
class Judge:
    """Keeps the verdict in step with the results that ``follow`` was given last.

    Attributes
    ----------
    verdict
        The sentence for the panel. It is empty unless every result on screen can be checked.
    worst
        The layer that the verdict speaks of.
    places
        The number of places that ``mark`` would mark, in all the selected channels.
    shows_removed, shows_edges
        Whether the user wants a layer of the residual, and one of a half-quadratic result's edges.
    reference
        A clean image to score the result against.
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
        self._residual, self._edges = Writer(viewer, "removed"), Writer(viewer, "edges")
        self._shown: Sequence[Shown] = ()
        self._is_one_of_several = False
        self._judged: list[_JudgedChannel] = []
        self._being_checked: set[Outcome] = set()
        self._check_task: Task | None = None
        self._evidence = _EvidenceRequest()
        self._evidence_task: Task | None = None
        self._scores = ""
        self._marks: _Marks | None = None
        for event in (self.events.shows_removed, self.events.shows_edges, self.events.reference):
            event.connect(self._update)

    def follow(self, shown: Sequence[Shown], is_one_of_several: bool) -> None:
        """Judge these layers. The verdict names its channel if the image has others."""
        self._shown, self._is_one_of_several = shown, is_one_of_several
        self._update()

    def _update(self) -> None:
        restored = [shown for shown in self._shown if shown.layer is not None]
        outcomes = [shown.outcome for shown in restored if shown.outcome]
        if len(outcomes) < len(restored):  # A verdict on some channels would be read as one on all.
            outcomes = []
        unchecked = [outcome for outcome in outcomes if outcome not in _checks]
        self._check_in_background(unchecked)
        failures = [text for text in map(_checks.get, outcomes) if isinstance(text, str)]
        is_checked = bool(outcomes) and not unchecked and not failures

        self._judged = _judged_channels(restored) if is_checked else []
        worst = max(self._judged, key=lambda channel: channel.result.severity, default=None)
        self.worst = worst.shown if worst else restored[0] if is_checked else None
        self.places = sum(len(channel.result.check.places) for channel in self._judged)
        if self._marks and self._marks.checks.isdisjoint(each.result for each in self._judged):
            self._remove_marks()
        self._update_evidence(has_results=bool(restored))

        if worst:
            self.verdict = self._in_words(worst)
        elif is_checked:  # The preview of a coarse level has no channel that can be judged.
            self.verdict = Note("Zoom in to full resolution to check what was removed.")
        elif failures:
            self.verdict = Note(text=failures[0], is_warning=True)
        else:
            self.verdict = Note("Checking what was removed…") if unchecked else NO_NOTE

    def _in_words(self, worst: _JudgedChannel) -> Note:
        check, count = worst.result.check, len(self._judged)
        text = str(check)
        if check.reasons and worst.shown.outcome:
            text += f" {advice_to_keep_structure(worst.shown.outcome.recipe.model)}"
        if count > 1 or self._is_one_of_several:
            text = f"{worst_of(worst.name, count)}: {text}"
        details = ["What was removed is searched for structure that noise does not explain."]
        if count > 1:
            details += [f"{channel.name}: {channel.result.check}" for channel in self._judged]
        return Note(
            text=f"{text}\n{self._scores}".strip(),
            detail="\n".join(details),
            is_warning=not check.passed,
        )

    def _check_in_background(self, outcomes: list[Outcome]) -> None:
        """Start checking these outcomes, and cancel a check that no longer covers them."""
        if self._check_task:
            if outcomes and self._being_checked.issuperset(outcomes) and not self._check_task.done:
                return
            self._check_task.cancel()
        self._being_checked, self._check_task = set(outcomes), None

        def keep(outcome: Outcome, checks: list[ChannelCheck]) -> None:
            _checks[outcome] = checks
            self._update()

        def failed(error: BaseException) -> None:
            for outcome in outcomes:
                _checks.setdefault(outcome, f"The result could not be checked: {reason(error)}")
            self._update()

        def work(task: Task) -> None:
            for outcome in outcomes:
                task.post(outcome, partial(keep, outcome, verdict.channel_checks(outcome)))

        if outcomes:
            self._check_task = self.workspace.tasks.start(Task(work), failed)

    def _update_evidence(self, has_results: bool) -> None:
        """Make the scores and the layers of evidence those of the worst channel.

        While a result is on screen but not yet checked, the old layers are hidden and not removed,
        since napari is slow to remove a layer.
        """
        worst = self.worst
        outcome = worst.outcome if worst else None
        may_have_edges = outcome is None or isinstance(outcome.result.model, HalfQuadratic)
        wanted = _EvidenceRequest(
            outcome=outcome,
            has_residual=has_results and self.shows_removed,
            has_edges=has_results and self.shows_edges and may_have_edges,
            reference=self.reference,
        )
        if wanted == self._evidence:
            return
        is_new_outcome = outcome is not self._evidence.outcome
        self._evidence, self._scores = wanted, ""
        if self._evidence_task:
            self._evidence_task.cancel()
        writers = {self._residual: wanted.has_residual, self._edges: wanted.has_edges}
        for writer, is_wanted in writers.items():
            if writer.layer is not None and not writer.is_renamed:
                if not is_wanted:
                    writer.remove()
                elif is_new_outcome:
                    layers.set_visible(writer.layer, False)
        if worst and outcome and (wanted.has_residual or wanted.has_edges or wanted.reference):
            self._compute_evidence(worst.source, outcome, wanted)

    def _compute_evidence(self, source: Image, outcome: Outcome, wanted: _EvidenceRequest) -> None:
        reference = meaning.levels(wanted.reference) if wanted.reference else None

        def show_scores(scores: str) -> None:
            self._scores = scores
            self._update()

        def work(task: Task) -> None:
            if wanted.has_residual:
                task.post("removed", evidence.removed(self._residual, source, outcome))
            if wanted.has_edges:
                task.post("edges", evidence.edges(self._edges, source, outcome))
            if reference:
                task.post("scores", partial(show_scores, verdict.scores(outcome, reference)))

        self._evidence_task = self.workspace.tasks.start(Task(work), self.workspace.status.fail)

    def mark(self) -> Points:
        """Add a Points layer with the places where structure was removed. The layer is removed
        when its result leaves the screen."""
        if not self.places or self.worst is None:
            raise ValueError("There are no places to mark.")
        self._remove_marks()
        named = [(channel.name, channel.result) for channel in self._judged]
        points = evidence.mark(self.workspace.viewer, self.worst.source, named)
        self._marks = _Marks(checks={check for _, check in named}, layer=points, name=points.name)
        return points

    def _remove_marks(self) -> None:
        """Remove the layer of marks, unless the user has renamed it in order to keep it."""
        marks, self._marks = self._marks, None
        if marks and marks.layer.name == marks.name:
            layers.remove(self.workspace.viewer, marks.layer)


def _judged_channels(restored: Sequence[Shown]) -> list[_JudgedChannel]:
    """Name each channel of these layers, all of which have been checked."""
    judged = []
    for shown in restored:
        assert shown.outcome is not None
        checks = _checks[shown.outcome]
        assert not isinstance(checks, str)
        names = channels.names(shown.source, shown.outcome.dataset.layout.length("C"))
        judged += [
            _JudgedChannel(name=names[check.channel], result=check, shown=shown) for check in checks
        ]
    return judged
