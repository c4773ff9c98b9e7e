"""Applying ``check_residual`` to each channel of a run or a preview, and scoring the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tv.pipeline import judge
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.pipeline.residual_check import ResidualCheck, check_residual, within
from napari_tv.viewer.runs.records import Outcome


@dataclass(frozen=True, eq=False)
class ChannelCheck:
    """The residual check of one channel. Its places are indices into the whole source."""

    channel: int
    check: ResidualCheck

    @property
    def severity(self) -> tuple[bool, bool, float]:
        """A key to find the worst channel by. One that fails is worse than one that cannot be
        judged, and of two that fail, the one with the higher score is worse."""
        check = self.check
        return bool(check.reasons), not check.is_judged, float(check.scores.max(initial=0))


def _check_channel(outcome: Outcome, index: int, count: int) -> ChannelCheck:
    """Check the channel with this ``index`` among the outcome's ``count`` channels.

    An excerpt is checked with its spatial margins, which a PSF needs, but without the neighbouring
    frames that were only read. Places in the margins do not count.
    """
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
    check = within(replace(check, places=check.places + _corner(box)), inner)
    return ChannelCheck(
        channel=channel, check=replace(check, places=check.places + _corner(window))
    )


def _corner(box: Sequence[slice]) -> list[int]:
    return [part.start for part in box]


def channel_checks(outcome: Outcome) -> list[ChannelCheck]:
    """The check of each channel. A coarse level has none, since its noise is not the data's."""
    if outcome.region and outcome.region.level:
        return []
    count = dict(zip(outcome.dataset.layout.axes, outcome.image.shape, strict=True)).get("C", 1)
    return [_check_channel(outcome, index, count) for index in range(count)]


def scores(outcome: Outcome, reference: Sequence[Any]) -> str:
    """PSNR, SNR and SSIM against the levels of a reference layer, or why there are none."""
    shape, seen = tuple(reference[0].shape), outcome.region
    if shape != outcome.dataset.layout.shape:
        return f"The reference has shape {shape}, but the image {outcome.dataset.layout.shape}."
    if seen and seen.level:
        return "Zoom in to full resolution for scores."
    clean = np.asarray(reference[0][seen.box] if seen else reference[0])
    return judge.scores(clean, outcome.crop(outcome.result.image))
