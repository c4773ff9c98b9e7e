"""The verdict on a result: whether what was removed looks like noise alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.noise.model import Noise
from napari_tv.pipeline import judge
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.pipeline.result import Result
from napari_tv.viewer.runs.pictures import Outcome


@dataclass(frozen=True, eq=False)
class Finding:
    """The check of one channel. ``places`` are indices into the whole source, strongest first."""

    channel: int
    passed: bool
    text: str
    places: Array
    scores: Array

    @property
    def severity(self) -> tuple[bool, float]:
        return not self.passed, float(self.scores.max(initial=0))


class _Interim:
    def __init__(self, image: Array, result: Result, noise: Noise) -> None:
        self.removed = judge.removed(image, result, noise, 0)
        self.passed = "lost" not in str(self.removed)
        self.places = np.array([[n // 2 for n in image.shape]] * (not self.passed), int)
        self.places = self.places.reshape(-1, image.ndim)
        self.scores = np.full(len(self.places), 9.0)

    def __str__(self) -> str:
        return str(self.removed)


def _check(image: Array, result: Result, noise: Noise) -> Any:
    return _Interim(image, result, noise)


def _of_channel(outcome: Outcome, index: int, count: int) -> Finding:
    """An excerpt is checked with its spatial margins, which a PSF needs, but without the frames
    that were only drawn on. Only the places that are on screen count."""
    excerpt, result, axes = outcome.excerpt, outcome.result, outcome.dataset.layout.axes
    whole = tuple(slice(0, n) for n in outcome.image.shape)
    window, inner = (excerpt.window, excerpt.inner) if excerpt else (whole, whole)
    box = [
        all_ if a in SPATIAL + "S" else own for a, own, all_ in zip(axes, inner, whole, strict=True)
    ]
    recipe = result.recipe
    if count > 1:
        box[axes.index("C")] = slice(index, index + 1)
        recipe = recipe.for_channel(index, count)
    channel = index + (excerpt.channel if excerpt else 0)
    check = _check(
        outcome.image[*box],
        replace(result, image=result.image[*box], recipe=recipe),
        outcome.dataset.sample.noise(channel, recipe.model),
    )
    places = check.places + [part.start for part in box]
    return Finding(
        channel=channel,
        passed=check.passed,
        text=str(check),
        places=places + [part.start for part in window],
        scores=check.scores,
    )


def findings(outcome: Outcome) -> list[Finding]:
    """One for each channel. There are none for a coarse level, whose noise is not the data's."""
    if outcome.region and outcome.region.level:
        return []
    count = dict(zip(outcome.dataset.layout.axes, outcome.image.shape, strict=True)).get("C", 1)
    return [_of_channel(outcome, index, count) for index in range(count)]


def scores(outcome: Outcome, reference: Sequence[Any]) -> str:
    """Against the levels of a reference layer."""
    shape, seen = tuple(reference[0].shape), outcome.region
    if shape != outcome.dataset.layout.shape:
        return f"The reference has shape {shape}, but the image {outcome.dataset.layout.shape}."
    if seen and seen.level:
        return "Zoom in to full resolution for scores."
    clean = np.asarray(reference[0][seen.box] if seen else reference[0])
    return judge.scores(clean, outcome.crop(outcome.result.image))
