"""The verdict on a result: whether what was removed looks like noise alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tv.pipeline import judge
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.pipeline.residual_check import ResidualCheck, check_residual
from napari_tv.tiles.excerpt import Box
from napari_tv.viewer.runs.pictures import Outcome


@dataclass(frozen=True, eq=False)
class Finding:
    """The check of one channel, whose places are indices into the whole source."""

    channel: int
    check: ResidualCheck

    @property
    def severity(self) -> tuple[bool, bool, float]:
        """A channel that fails is worse than one that cannot be judged."""
        check = self.check
        return bool(check.reasons), not check.is_judged, float(check.scores.max(initial=0))


def _within(check: ResidualCheck, box: Box) -> ResidualCheck:
    """Without the places outside the box. The first reason of a check counts its places."""
    starts, stops = np.array([(part.start, part.stop) for part in box]).T
    is_inside = ((check.places >= starts) & (check.places < stops)).all(axis=1)
    if is_inside.all():
        return check
    scores, reasons = check.scores[is_inside], check.reasons[1:]
    if len(scores):
        count = "1 place" if len(scores) == 1 else f"{len(scores)} places"
        strongest = f"by up to {scores[0]:.0f} standard deviations of the noise"
        reasons = (f"Structure was removed at {count}, {strongest}.", *reasons)
    return replace(check, places=check.places[is_inside], scores=scores, reasons=reasons)


def _of_channel(outcome: Outcome, index: int, count: int) -> Finding:
    """An excerpt is checked with its spatial margins, which a PSF needs, but without the frames
    that were only drawn on. Only the places in the part that is shown count."""
    excerpt, result, axes = outcome.excerpt, outcome.result, outcome.dataset.layout.axes
    whole = tuple(slice(0, n) for n in outcome.image.shape)
    window, inner = (excerpt.window, excerpt.inner) if excerpt else (whole, whole)
    box = [whole[k] if letter in SPATIAL + "S" else inner[k] for k, letter in enumerate(axes)]
    recipe, sample = result.recipe, outcome.dataset.sample
    if count > 1:
        box[axes.index("C")] = slice(index, index + 1)
        recipe = recipe.for_channel(index, count)
    channel = index + (excerpt.channel if excerpt else 0)
    check = check_residual(
        outcome.image[*box],
        replace(result, image=result.image[*box], recipe=recipe),
        noise=sample.noise(channel) if recipe.psf is None else sample.noise_with_psf_error(channel),
    )
    check = _within(replace(check, places=check.places + _corner(box)), inner)
    return Finding(channel=channel, check=replace(check, places=check.places + _corner(window)))


def _corner(box: Sequence[slice]) -> list[int]:
    return [part.start for part in box]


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
