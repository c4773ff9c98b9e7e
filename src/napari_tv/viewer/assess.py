"""Judging a finished picture: what was removed, the edges, and scores against a reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.core.arrays import Array
from napari_tv.models import HalfQuadratic
from napari_tv.pipeline import judge
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.tiles.excerpt import Dataset, Excerpt
from napari_tv.viewer import layers, source
from napari_tv.viewer.region import Region
from napari_tv.viewer.task import Action, Task


@dataclass(frozen=True, eq=False)
class Outcome:
    """``result`` is the restoration of ``image``: the whole layer, or an excerpt round a region.
    ``recipe`` is resolved, and for the whole layer."""

    source: Image
    dataset: Dataset
    recipe: Recipe
    image: Array
    result: Result
    seconds: float
    region: Region | None = None
    excerpt: Excerpt | None = None

    def crop(self, array: Array) -> Array:
        return array[self.excerpt.inner] if self.excerpt else array


def summary(result: Result, seconds: float) -> str:
    text = f"{result.iterations} iterations, {seconds:.2f} s"
    if error := result.history.error[-1]:
        text += f", gap {error:.1e}"
    return text if result.violation is None else f"{text}, violation {result.violation:.2%}"


def _removed(outcome: Outcome) -> list[str]:
    if outcome.region and outcome.region.level:
        return ["Zoom in to full resolution to compare what was removed with the noise."]
    result, first = outcome.result, outcome.excerpt.channel if outcome.excerpt else 0
    count = dict(zip(outcome.dataset.layout.axes, outcome.image.shape, strict=True)).get("C", 1)
    verdicts = [
        judge.removed(
            outcome.image, result, outcome.dataset.sample.noise(first + k, result.model), k
        )
        for k in range(count)
    ]
    if count == 1:
        return [str(verdicts[0])]
    worst = max(range(count), key=lambda k: verdicts[k].mismatch)
    return [f"Channel {worst}, the worst of {count}: {verdicts[worst]}"]


def _scores(outcome: Outcome, arrays: list[Any]) -> str:
    shape, seen = tuple(arrays[0].shape), outcome.region
    if shape != outcome.dataset.layout.shape:
        return f"The reference has shape {shape}, but the image {outcome.dataset.layout.shape}."
    if seen and seen.level:
        return "Zoom in to full resolution for scores."
    reference = np.asarray(arrays[0][seen.box] if seen else arrays[0])
    return judge.scores(reference, outcome.crop(outcome.result.image))


class Assessor:
    def __init__(self, viewer: ViewerModel) -> None:
        self.removed, self.edges = layers.Writer(viewer, "removed"), layers.Writer(viewer, "edges")

    def start(
        self,
        outcome: Outcome,
        removed: bool,
        edges: bool,
        reference: Image | None,
        tell: Callable[[str], None],
        wake: Action,
    ) -> Task:
        layer, result = outcome.source, outcome.result
        place = outcome.region.geometry(layer) if outcome.region else None
        arrays = source.levels(reference) if reference else None
        edges = edges and isinstance(result.model, HalfQuadratic)
        for writer, wanted in ((self.removed, removed), (self.edges, edges)):
            if writer.begin(layer) and not wanted:
                writer.remove()

        def work(task: Task) -> None:
            lines = _removed(outcome)
            task.post("text", partial(tell, "\n".join(lines)))
            if removed:
                rest = outcome.crop(judge.residual(outcome.image, result))
                limit = 3 * float(np.sqrt(np.mean(np.square(np.nan_to_num(rest))))) or 1.0
                look: dict[str, Any] = {
                    "contrast_limits": (-limit, limit),
                    "blending": "translucent",
                    "gamma": 1.0,
                }
                show = partial(self.removed.show, layer, rest, "removed", place, colormap="gray")
                task.post("removed", partial(show, **look))
            if edges:
                indicator = outcome.crop(judge.edges(result))
                look = {"contrast_limits": (0, 1), "blending": "additive", "colormap": "magenta"}
                if layer.rgb:
                    indicator = indicator[..., 0]
                task.post(
                    "edges",
                    partial(self.edges.show, layer, indicator, "edges", place, rgb=False, **look),
                )
            if arrays:
                task.post("text", partial(tell, "\n".join([*lines, _scores(outcome, arrays)])))

        return Task(work, wake).start()
