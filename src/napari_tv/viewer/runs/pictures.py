"""How each result and preview layer came about. The record lives as long as its layer."""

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


class Stage(Enum):
    """What is on screen. Where channels differ, the first of their stages in this list counts."""

    RUNNING = "running"
    SWEEP = "sweep"
    PREVIEW = "preview"
    CANCELLED = "cancelled"
    OUT_OF_DATE = "out of date"
    FINISHED = "finished"
    NOTHING = "nothing"


@dataclass(frozen=True, eq=False)
class Outcome:
    """``result`` is the restoration of ``image``: the whole layer, or an excerpt round a region.
    ``recipe`` is resolved, and for the whole layer."""

    dataset: Dataset
    recipe: Recipe
    image: Array
    result: Result
    seconds: float
    region: Region | None = None
    excerpt: Excerpt | None = None

    def crop(self, array: Array) -> Array:
        return array[self.excerpt.inner] if self.excerpt else array

    def is_in(self, layer: Image) -> bool:
        """False once a script or another plugin has replaced the layer's data."""
        data = layer.data
        return isinstance(data, np.ndarray) and np.may_share_memory(data, self.result.image)


@dataclass(eq=False)
class Picture:
    """
    Attributes
    ----------
    asked, resolved
        The recipe as it was given, and with its automatic values once they are known.
    outcome
        The arrays to judge. A lazy result and one on disk have none.
    together
        The sources that were restored in the same Run, as the channels of one image.
    is_source_changed
        Whether the source's pixels were replaced since.
    """

    stage: Stage
    dataset: Dataset
    asked: Recipe
    region: Region | None = None
    resolved: Recipe | None = None
    outcome: Outcome | None = None
    together: WeakSet[Image] = field(default_factory=WeakSet)
    is_source_changed: bool = False

    def follows(self, dataset: Dataset, recipe: Recipe) -> bool:
        """Whether a run of this recipe on these data would give this picture again."""
        own = self.dataset
        is_same_data = own.data is dataset.data and own.sample.empty == dataset.sample.empty
        return is_same_data and not self.is_source_changed and recipe in (self.asked, self.resolved)


changed = SignalInstance()
"""Emitted when any layer's picture is recorded anew, also by a script or by another widget."""
_pictures: WeakKeyDictionary[Layer, Picture] = WeakKeyDictionary()


def of(layer: Any) -> Picture | None:
    return _pictures.get(layer) if layer is not None else None


def record(layer: Layer, picture: Picture) -> None:
    _pictures[layer] = picture
    changed.emit()


def summary(result: Result, seconds: float) -> str:
    return f"{result.iterations} iteration{'s' * (result.iterations != 1)}, {seconds:.2f} s"


def accuracy(result: Result) -> str:
    """How near the solver came to its goal, for a tooltip."""
    lines = []
    if error := result.history.error[-1]:
        lines.append(f"The relative gap is {error:.1e}.")
    if result.violation is not None:
        lines.append(f"The constraint is exceeded by {result.violation:.2%}.")
    return " ".join(lines)
