"""Writing the pictures that are on screen to one file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from napari.layers import Image
from psygnal import SignalGroupDescriptor

from napari_tv.io import staging, targets
from napari_tv.viewer import opening
from napari_tv.viewer.display import layers
from napari_tv.viewer.runs.records import ResultState
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.saving import saveable
from napari_tv.viewer.sources import meaning, provenance
from napari_tv.viewer.state.screen import Shown, state_of
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace

_STACKS = (".tif", ".ome.tif", ".tiff", ".zarr")
_PICTURES = (".png", ".jpg", ".jpeg")
_REFUSALS = {
    ResultState.NOTHING: "There is no result to save yet: press Run first.",
    ResultState.RUNNING: "The result is not finished. Wait for its run, or cancel it.",
    ResultState.SWEEP: "A sweep is on screen. Adopt one of its values and press Run, or delete it.",
}


def check_can_save(shown: Sequence[Shown]) -> None:
    """Raise a ValueError that says why, if what is on screen cannot be saved."""
    if refusal := _REFUSALS.get(state_of(shown)):
        raise ValueError(refusal)


def _is_region(shown: Shown) -> bool:
    return shown.record is not None and shown.record.region is not None


def offered_name(shown: Sequence[Shown]) -> tuple[str, tuple[str, ...]]:
    """The path that the Save dialog offers, without a suffix; and the suffixes that suit the image,
    the likeliest first. The name says so if the file will hold only one channel, one series or a
    region."""
    raw, first = saveable.of_layers([channel.source for channel in shown]), shown[0].source
    stem, part = first.name.replace("/", "_").replace("\\", "_"), provenance.part(first)
    for path in raw.inputs[:1]:
        if part and (len(shown) > 1 or not part.channel):
            stem = opening.title(path, raw.image.series, part.series)
        stem = str(path.parent / stem.replace("/", "_").replace("\\", "_"))
    stem += " region restored" if any(map(_is_region, shown)) else " restored"
    if not (set(raw.image.axes) <= set("YXS") and raw.dtype.name in ("uint8", "uint16")):
        return stem, _STACKS
    was_picture = any(path.suffix.lower() in _PICTURES for path in raw.inputs)
    return (
        stem,
        _PICTURES + _STACKS if was_picture or "S" in raw.image.axes else _STACKS + _PICTURES,
    )


def _remarks(shown: Sequence[Shown]) -> list[str]:
    """What the user may not expect of the saved file."""
    remarks = [
        f"'{channel.source.name}' is saved raw, as it has no result"
        for channel in shown
        if not channel.layer
    ]
    if any(channel.state is ResultState.OUT_OF_DATE for channel in shown):
        remarks.append("it is the result on screen, which does not follow the present settings")
    return remarks


@dataclass(eq=False)
class Saver:
    """Saves what is on screen, and knows what that would clip.

    Attributes
    ----------
    is_possible
        Whether there is anything on screen that can be saved.
    source_type
        The raw data's type, if it is one of whole numbers that a file can hold.
    clipped
        How many of the result's values lie beyond that type's range, once they are counted.
    as_source
        Whether to write in that type.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()
    workspace: Workspace
    is_possible: bool = False
    source_type: str = ""
    clipped: int | None = None
    as_source: bool = False

    def __post_init__(self) -> None:
        self._counted: Any = None
        self._counting: Task | None = None

    def follow(self, shown: Sequence[Shown]) -> None:
        """Say whether these layers can be saved, and count in the background how many of their
        values the source's type would clip."""
        self.is_possible = state_of(shown) not in _REFUSALS
        dtype = np.result_type(
            *[_raw_type(channel.source) for channel in shown] or [np.dtype(float)]
        )
        self.source_type = dtype.name if dtype.kind in "iu" and dtype.name in targets.DTYPES else ""
        request = dtype, [(channel.layer, channel.outcome) for channel in shown]
        if request == self._counted:
            return
        self._counted, self.clipped = request, None
        if self._counting:
            self._counting.cancel()
        restored = [channel for channel in shown if channel.layer is not None]
        is_in_memory = all(
            channel.outcome and channel.state is not ResultState.PREVIEW for channel in restored
        )
        if not (restored and is_in_memory and self.source_type):
            return
        arrays: list[Any] = [channel.layer.data for channel in restored if channel.layer]

        def work(task: Task) -> None:
            planes = (a[index] for a in arrays for index in np.ndindex(a.shape[:-3]))
            clipped = sum(staging.converted(plane, dtype)[1] for plane in planes)
            task.post("", partial(setattr, self, "clipped", clipped))

        self._counting = self.workspace.tasks.start(Task(work), self.workspace.status.fail)

    def write(self, shown: Sequence[Shown], target: Path) -> None:
        """Write these layers as the channels of one file, as the workspace's activity.

        A result that was hidden for a look at its source is shown again, so that the screen has
        what the file has.
        """
        check_can_save(shown)
        boxes = [channel.record.region if channel.record else None for channel in shown]
        if any(box != boxes[0] for box in boxes):
            raise ValueError(
                "The channels were not restored in the same region. Select them all and press Run."
            )
        image = saveable.of_layers([channel.layer or channel.source for channel in shown])
        image.check(target)
        for channel in shown:
            if channel.layer is not None and channel.source.visible:
                layers.show_alone(self.workspace.viewer, channel.layer)
        dtype = image.dtype if self.as_source and image.dtype.name in targets.DTYPES else None
        count, remarks = image.image.length("C"), _remarks(shown)
        saved = f"Saved {target.name}" + (f" with {count} channels" if count > 1 else "")
        fractions, lines = [0.0], ["Nothing was saved."]

        def work(_: Task) -> None:
            lines[:] = [saved, *image.save(target, dtype, fractions.append), *remarks]

        self.workspace.activity.start(
            Task(work, title="Saving the result"),
            lambda: Progress(fractions[-1], f"Saving {target.name}…"),
            lambda: self.workspace.status.say("; ".join(lines)),
        )


def _raw_type(source: Image) -> np.dtype:
    """The type of the data as they were read, also if the source is itself a result."""
    facts = source.metadata.get(provenance.FACTS, {})
    return np.dtype(facts.get("dtype", meaning.levels(source)[0].dtype))
