"""The layers that help to judge a result: what was removed, the edges, and marks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points

from napari_tv.core.arrays import Array
from napari_tv.pipeline import judge
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.writer import Writer
from napari_tv.viewer.judging.verdict import ChannelCheck
from napari_tv.viewer.runs.records import Outcome
from napari_tv.viewer.runs.task import Action
from napari_tv.viewer.sources import meaning, region

_RESIDUAL_RANGE = 3
"""Chosen: what was removed is shown within so many times its root-mean-square."""
_MARK_PIXELS, _MARKS_ACROSS = 9, 40
"""A mark is 9 pixels wide, or 1/40 of the image's side if that is more. Chosen: it encloses a spot,
and on a large image it is still seen without zooming in."""


def _show(writer: Writer, source: Image, outcome: Outcome, data: Array, **look: Any) -> None:
    writer.begin(source)
    place = outcome.region.geometry(source) if outcome.region else None
    layers.set_visible(writer.show(source, data, writer.role, place, **look), True)


def removed(writer: Writer, source: Image, outcome: Outcome) -> Action:
    """Compute the residual, and return the action that shows it as a layer."""
    residual = outcome.crop(judge.residual(outcome.image, outcome.result))
    limit = _RESIDUAL_RANGE * float(np.sqrt(np.mean(np.square(np.nan_to_num(residual))))) or 1.0
    look = {"blending": "translucent", "gamma": 1.0, "colormap": "gray"}
    return partial(
        _show, writer, source, outcome, residual, contrast_limits=(-limit, limit), **look
    )


def edges(writer: Writer, source: Image, outcome: Outcome) -> Action:
    """Compute a half-quadratic result's edge indicator, and return the action that shows it."""
    indicator = outcome.crop(judge.edges(outcome.result))
    look = {"contrast_limits": (0, 1), "blending": "additive", "colormap": "magenta", "rgb": False}
    return partial(
        _show, writer, source, outcome, indicator[..., 0] if source.rgb else indicator, **look
    )


def mark(viewer: ViewerModel, source: Image, named: Sequence[tuple[str, ChannelCheck]]) -> Points:
    """Add a Points layer with the places of these named channels, the strongest first, and move the
    viewer's sliders to the strongest."""
    places = np.concatenate([channel.check.places for _, channel in named])[:, : source.ndim]
    scores = np.concatenate([channel.check.scores for _, channel in named])
    names = np.array([name for name, channel in named for _ in channel.check.scores])
    order = np.argsort(-scores, kind="stable")
    side = max(meaning.levels(source)[0].shape[: source.ndim][-2:])
    points = Points(
        places[order],
        name="lost structure",
        features={"score": scores[order], "channel": names[order]},
        size=max(_MARK_PIXELS, side / _MARKS_ACROSS),
        face_color="transparent",
        border_color="red",
        border_width=0.12,
        **region.geometry(source),
    )
    layers.add(viewer, points)
    strongest = source.data_to_world(places[order[0]])
    for axis in viewer.dims.not_displayed:
        if (layer_axis := axis - (viewer.dims.ndim - source.ndim)) >= 0:
            viewer.dims.set_point(axis, strongest[layer_axis])
    return points
