"""What is on screen for the selected image, and whether it follows the settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from napari.components import ViewerModel
from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_tv.viewer.display import layers
from napari_tv.viewer.judging.wording import NO_NOTE, Note
from napari_tv.viewer.runs import pictures
from napari_tv.viewer.runs.pictures import Outcome, Picture, Stage

_CAPTIONS = {
    Stage.SWEEP: Note("A sweep is on screen.", "Press Adopt to take the value that is shown."),
    Stage.PREVIEW: Note(
        "This is a preview of the part on screen.", "Run and Save result restore the whole image."
    ),
    Stage.CANCELLED: Note(
        "This result is unfinished: its run was cancelled.", "Press Run to repeat it.", True
    ),
    Stage.OUT_OF_DATE: Note(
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
    """The ``layer`` that is on screen in the place of one ``source``, if there is any."""

    source: Image
    layer: Image | None = None
    stage: Stage = Stage.NOTHING
    picture: Picture | None = None
    outcome: Outcome | None = None


def shown_for(
    viewer: ViewerModel, source: Image, is_current: Callable[[Image, Picture], bool]
) -> Shown:
    layer = layers.front(viewer, source)
    if layer is None:
        return Shown(source)
    if (picture := pictures.of(layer)) is None:
        return Shown(source=source, layer=layer, stage=Stage.SWEEP)
    stage, outcome = picture.stage, picture.outcome
    if stage is Stage.FINISHED and not is_current(source, picture):
        stage = Stage.OUT_OF_DATE
    if outcome and not outcome.is_in(layer):
        outcome = None
    return Shown(source=source, layer=layer, stage=stage, picture=picture, outcome=outcome)


def stage_of(shown: Sequence[Shown]) -> Stage:
    stages = {own.stage for own in shown}
    return next((stage for stage in Stage if stage in stages), Stage.NOTHING)


@dataclass(eq=False)
class Screen:
    """``shown`` has an entry for each selected channel, and ``to_save`` for each of the image's."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    shown: tuple[Shown, ...] = ()
    to_save: tuple[Shown, ...] = ()
    stage: Stage = Stage.NOTHING
    caption: Note = NO_NOTE

    def update(self, shown: Sequence[Shown], to_save: Sequence[Shown]) -> None:
        self.shown, self.to_save, self.stage = tuple(shown), tuple(to_save), stage_of(shown)
        if self.stage is Stage.FINISHED and not any(own.outcome for own in shown):
            self.caption = _NOT_CHECKED
        else:
            self.caption = _CAPTIONS.get(self.stage, Note())
