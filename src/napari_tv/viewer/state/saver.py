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
from napari_tv.viewer.runs.pictures import Stage
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.saving import saveable
from napari_tv.viewer.sources import meaning, provenance
from napari_tv.viewer.state.screen import Shown, stage_of
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace

_STACKS = (".tif", ".ome.tif", ".tiff", ".zarr")
_PICTURES = (".png", ".jpg", ".jpeg")
_REFUSALS = {
    Stage.NOTHING: "There is no result to save yet: press Run first.",
    Stage.RUNNING: "The result is not finished. Wait for its run, or cancel it.",
    Stage.SWEEP: "A sweep is on screen. Adopt one of its values and press Run, or delete it.",
}


def check_stage(shown: Sequence[Shown]) -> None:
    if refusal := _REFUSALS.get(stage_of(shown)):
        raise ValueError(refusal)


def _is_part(shown: Shown) -> bool:
    return shown.picture is not None and shown.picture.region is not None


def offered_name(shown: Sequence[Shown]) -> tuple[str, tuple[str, ...]]:
    """A path without a suffix, and the suffixes that suit, the likeliest first. The name says so
    if the file will hold only a part of the source's file."""
    raw, first = saveable.of_layers([own.source for own in shown]), shown[0].source
    stem, part = first.name.replace("/", "_").replace("\\", "_"), provenance.part(first)
    for path in raw.inputs[:1]:
        if part and (len(shown) > 1 or not part.channel):
            stem = opening.title(path, raw.image.series, part.series)
        stem = str(path.parent / stem.replace("/", "_").replace("\\", "_"))
    stem += " region restored" if any(map(_is_part, shown)) else " restored"
    if not (set(raw.image.axes) <= set("YXS") and raw.dtype.name in ("uint8", "uint16")):
        return stem, _STACKS
    was_picture = any(path.suffix.lower() in _PICTURES for path in raw.inputs)
    return (
        stem,
        _PICTURES + _STACKS if was_picture or "S" in raw.image.axes else _STACKS + _PICTURES,
    )


def _remarks(shown: Sequence[Shown]) -> list[str]:
    remarks = [
        f"'{own.source.name}' is saved raw, as it has no result" for own in shown if not own.layer
    ]
    if any(own.stage is Stage.OUT_OF_DATE for own in shown):
        remarks.append("it is the result on screen, which does not follow the present settings")
    return remarks


@dataclass(eq=False)
class Saver:
    """
    Attributes
    ----------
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
        self.is_possible = stage_of(shown) not in _REFUSALS
        dtype = np.result_type(*[_raw_type(own.source) for own in shown] or [np.dtype(float)])
        self.source_type = dtype.name if dtype.kind in "iu" and dtype.name in targets.DTYPES else ""
        if self._counted == (asked := (dtype, [(own.layer, own.outcome) for own in shown])):
            return
        self._counted, self.clipped = asked, None
        if self._counting:
            self._counting.cancel()
        restored = [own for own in shown if own.layer is not None]
        is_cheap = all(own.outcome and own.stage is not Stage.PREVIEW for own in restored)
        if not (restored and is_cheap and self.source_type):
            return
        arrays: list[Any] = [own.layer.data for own in restored if own.layer]

        def work(task: Task) -> None:
            planes = (a[index] for a in arrays for index in np.ndindex(a.shape[:-3]))
            clipped = sum(staging.converted(plane, dtype)[1] for plane in planes)
            task.post("", partial(setattr, self, "clipped", clipped))

        self._counting = self.workspace.tasks.start(Task(work), self.workspace.status.fail)

    def write(self, shown: Sequence[Shown], target: Path) -> None:
        """A result that was hidden for a look at its source is shown again."""
        check_stage(shown)
        boxes = [own.picture.region if own.picture else None for own in shown]
        if any(box != boxes[0] for box in boxes):
            raise ValueError(
                "The channels were not restored in the same region. Select them all and press Run."
            )
        whole = saveable.of_layers([own.layer or own.source for own in shown])
        whole.check(target)
        for own in shown:
            if own.layer is not None and own.source.visible:
                layers.show_alone(self.workspace.viewer, own.layer)
        dtype = whole.dtype if self.as_source and whole.dtype.name in targets.DTYPES else None
        count, remarks = whole.image.length("C"), _remarks(shown)
        saved = f"Saved {target.name}" + (f" with {count} channels" if count > 1 else "")
        shares, lines = [0.0], ["Nothing was saved."]

        def work(_: Task) -> None:
            lines[:] = [saved, *whole.save(target, dtype, shares.append), *remarks]

        self.workspace.activity.start(
            Task(work, title="Saving the result"),
            lambda: Progress(shares[-1], f"Saving {target.name}…"),
            lambda: self.workspace.status.say("; ".join(lines)),
        )


def _raw_type(source: Image) -> np.dtype:
    facts = source.metadata.get(provenance.FACTS, {})
    return np.dtype(facts.get("dtype", meaning.levels(source)[0].dtype))
