"""What is on screen for the selected image, and whether it follows the settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from napari.components import ViewerModel
from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_tv.viewer.display import layers
from napari_tv.viewer.judging.wording import NO_NOTE, Note
from napari_tv.viewer.runs import records
from napari_tv.viewer.runs.records import Outcome, Record, ResultState

_CAPTIONS = {
    ResultState.SWEEP: Note(
        "A sweep is on screen.", "Press Adopt to take the value that is shown."
    ),
    ResultState.PREVIEW: Note(
        "This is a preview of the part on screen.", "Run and Save result restore the whole image."
    ),
    ResultState.CANCELLED: Note(
        "This result is unfinished: its run was cancelled.", "Press Run to repeat it.", True
    ),
    ResultState.OUT_OF_DATE: Note(
        "This result is out of date. Press Run.",
        "It was made with other settings than those in the panel, or the image has changed since. "
        "The verdict and Save result still concern the result on screen.",
        True,
    ),
}
_NOT_CHECKED = Note(
    "This result is not checked as a whole. Live preview checks the part on screen.",
    "Only a result that was computed in memory, and not changed since, is checked.",
)


class Shown(NamedTuple):
    """A ``source`` layer, and the ``layer`` that is on screen in its place, if there is one.

    A sweep has no ``record``. ``outcome`` is the record's, for as long as the layer holds its
    pixels.
    """

    source: Image
    layer: Image | None = None
    state: ResultState = ResultState.NOTHING
    record: Record | None = None
    outcome: Outcome | None = None


def shown_for(
    viewer: ViewerModel, source: Image, is_current: Callable[[Image, Record], bool]
) -> Shown:
    """What is on screen for this source. ``is_current`` tells whether a record follows the present
    settings."""
    layer = layers.front(viewer, source)
    if layer is None:
        return Shown(source)
    if (record := records.of(layer)) is None:
        return Shown(source=source, layer=layer, state=ResultState.SWEEP)
    state, outcome = record.state, record.outcome
    if state is ResultState.FINISHED and not is_current(source, record):
        state = ResultState.OUT_OF_DATE
    if outcome and not outcome.is_in(layer):
        outcome = None
    return Shown(source=source, layer=layer, state=state, record=record, outcome=outcome)


def state_of(shown: Sequence[Shown]) -> ResultState:
    """The one state that stands for several channels."""
    states = {channel.state for channel in shown}
    return next((state for state in ResultState if state in states), ResultState.NOTHING)


@dataclass(eq=False)
class Screen:
    """What is on screen for the selected image.

    Attributes
    ----------
    shown
        One entry for each selected channel.
    to_save
        One entry for each of the image's channels, selected or not.
    state, caption
        The state of the selected channels, and what the panel says of it.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    shown: tuple[Shown, ...] = ()
    to_save: tuple[Shown, ...] = ()
    state: ResultState = ResultState.NOTHING
    caption: Note = NO_NOTE

    def update(self, shown: Sequence[Shown], to_save: Sequence[Shown]) -> None:
        self.shown, self.to_save, self.state = tuple(shown), tuple(to_save), state_of(shown)
        if self.state is ResultState.FINISHED and not any(channel.outcome for channel in shown):
            self.caption = _NOT_CHECKED
        else:
            self.caption = _CAPTIONS.get(self.state, Note())
