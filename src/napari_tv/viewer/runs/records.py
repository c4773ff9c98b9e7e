"""The record of how each result or preview layer was made. A record lives as long as its layer."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.layers import Image, Layer
from psygnal import SignalInstance

from napari_tv.core.arrays import Array
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.tiles.excerpt import Dataset, Excerpt
from napari_tv.viewer.sources.region import Region


class ResultState(Enum):
    """What is on screen in the place of a source. Where channels differ, the state that comes first
    in this list counts for all."""

    RUNNING = "running"
    SWEEP = "sweep"
    PREVIEW = "preview"
    CANCELLED = "cancelled"
    OUT_OF_DATE = "out of date"
    FINISHED = "finished"
    NOTHING = "nothing"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The arrays of a run or a preview that has finished in memory. The verdict rests on them.

    Attributes
    ----------
    dataset, recipe
        The whole source, and the recipe for it with all automatic values filled in.
    image, result
        The pixels that were restored, and their restoration.
    seconds
        The time from the request to the last picture.
    region, excerpt
        The part of the source that the layer shows, if not all. ``image`` then also holds the
        excerpt's margins.
    """

    dataset: Dataset
    recipe: Recipe
    image: Array
    result: Result
    seconds: float
    region: Region | None = None
    excerpt: Excerpt | None = None

    def crop(self, array: Array) -> Array:
        """Cut the margins off an array of the shape of ``image``."""
        return array[self.excerpt.inner] if self.excerpt else array

    def is_in(self, layer: Image) -> bool:
        """Whether the layer still shows this result. A script may have replaced its data."""
        data = layer.data
        return isinstance(data, np.ndarray) and np.may_share_memory(data, self.result.image)


@dataclass(eq=False)
class Record:
    """How one layer was made, or is being made.

    Attributes
    ----------
    state
        Whether the layer is a preview, or a run that is under way, finished or cancelled.
    dataset, region
        The source's data, and the part of them that a run was limited to.
    asked, resolved
        The recipe as it was given, and with its automatic values once they are known.
    outcome
        The arrays to judge. A lazy result and one on disk have none.
    together
        The sources that were restored in the same Run, as the channels of one image.
    is_source_changed
        Whether the source's pixels have been replaced since.
    """

    state: ResultState
    dataset: Dataset
    asked: Recipe
    region: Region | None = None
    resolved: Recipe | None = None
    outcome: Outcome | None = None
    together: WeakSet[Image] = field(default_factory=WeakSet)
    is_source_changed: bool = False

    def follows(self, dataset: Dataset, recipe: Recipe) -> bool:
        """Whether a run of this recipe on these data would give the same pixels again."""
        used = self.dataset
        is_same_data = used.data is dataset.data and used.sample.empty == dataset.sample.empty
        return is_same_data and not self.is_source_changed and recipe in (self.asked, self.resolved)


changed = SignalInstance()
"""Emitted whenever a record is attached to a layer, also by a script or by another widget."""
_records: WeakKeyDictionary[Layer, Record] = WeakKeyDictionary()


def of(layer: Any) -> Record | None:
    return _records.get(layer) if layer is not None else None


def attach(layer: Layer, record: Record) -> None:
    """Give a layer its record, or announce that the record has changed."""
    _records[layer] = record
    changed.emit()


def summary(result: Result, seconds: float) -> str:
    return f"{result.iterations} iteration{'s' * (result.iterations != 1)}, {seconds:.2f} s"


def accuracy(result: Result) -> str:
    """How near the solver came to its goal, in words for a tooltip."""
    lines = []
    if error := result.history.error[-1]:
        lines.append(f"The relative gap is {error:.1e}.")
    if result.violation is not None:
        lines.append(f"The constraint is exceeded by {result.violation:.2%}.")
    return " ".join(lines)
