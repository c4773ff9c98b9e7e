"""Restoring a part of a data set, perhaps of a coarser copy, as a run on all of it would."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import Setup, as_image
from napari_tv.psf.choice import PerChannel
from napari_tv.psf.resampling import resampled
from napari_tv.tiles.tiling import margins

Box = tuple[slice, ...]

_MARGIN_UNIT = 16
"""Chosen: margins are multiples of this, so that a slider can move without changing the window,
which a warm start needs."""
_SLAB = 6
_MOST_PSF_PLANES = 10
"""A single plane is solved with ``_SLAB`` more on either side, and with the PSF's core. Chosen for
a quick preview."""


def _coarser_psf(psf: Any, factors: Sequence[float]) -> Any:
    """Optics follow the spacing by themselves."""
    is_array = isinstance(psf, np.ndarray)
    if isinstance(psf, tuple) or (is_array and psf.ndim > len(factors)):
        return PerChannel(_coarser_psf(own, factors) for own in psf)
    return resampled(psf, factors[-psf.ndim :]) if is_array else psf


def coarsened(recipe: Recipe, factors: Sequence[float]) -> Recipe:
    """A resolved recipe, for a copy of the data that is coarser by a factor along each axis."""
    assert recipe.axes is not None and recipe.spacing is not None
    along = [f for f, letter in zip(factors, recipe.axes, strict=False) if letter in SPATIAL]
    if max(along) == 1:
        return recipe
    spacing = np.multiply(recipe.spacing, along).tolist()
    psf = _coarser_psf(recipe.psf, along)
    return replace(recipe, model=recipe.model.coarsened(max(along)), spacing=spacing, psf=psf)


@dataclass(frozen=True)
class Excerpt:
    """``recipe`` restores what lies in ``window``, and ``inner`` cuts the box out of that."""

    recipe: Recipe
    window: Box
    inner: Box
    channel: int

    def read(self, array: Any) -> Array:
        return as_image(array[self.window])

    def run(self, data: Array, previous: Run | None = None) -> Run:
        """Of the ``data`` that were read. Frames outside the box are only drawn on."""
        frames = dict(zip(self.recipe.axes or "", self.inner, strict=False)).get("T", slice(None))
        return Run(data, self.recipe, previous, frames=frames)


class Dataset:
    """A data set, with what need be found out about it only once. Threads may share it."""

    def __init__(self, data: Any, axes: str | None, empty: Any = None) -> None:
        self.data, self.layout = data, Layout.of(tuple(data.shape), axes)
        self.sample = DataSample(data, self.layout, empty)
        self._lock = threading.Lock()
        self._asked: Recipe | None = None
        self._resolved = Recipe()

    def resolve(self, recipe: Recipe) -> Recipe:
        """With the parameters that a run on all the data chooses."""
        with self._lock:
            if self._asked != recipe:
                setup = Setup(self.data, recipe)
                self._resolved = setup.resolved(self.sample.resolve(setup))
                self._asked = recipe
            return self._resolved

    def _spatial_window(self, setup: Setup, box: Box, is_preview: bool) -> list[slice]:
        """The box with a margin along each spatial axis."""
        model, window = setup.recipe.model, list(box)
        widths = margins(setup, model, self.sample.contrast())
        most = model.preview_margin() if is_preview and not setup.is_blurred else None
        if most:
            widths = [min(width, most) for width in widths]
        for axis, margin, side, period in zip(
            self.layout.spatial,
            widths,
            setup.psf_shape[-len(widths) :],
            model.periods()[-len(widths) :],
            strict=True,
        ):
            start, stop = box[axis].start, box[axis].stop
            if stop - start == 1:
                margin = min(margin, _SLAB + min(side // 2, _MOST_PSF_PLANES))
            else:
                margin += -margin % _MARGIN_UNIT
            # A model that accepts a short margin needs only the window's start on its period.
            unit = min(period, _MARGIN_UNIT) if most else period
            start, stop = (start - margin) // period * period, -(-(stop + margin) // unit) * unit
            window[axis] = slice(max(start, 0), min(stop, setup.layout.shape[axis]))
        return window

    def excerpt(self, resolved: Recipe, level: Any, box: Box, is_preview: bool = False) -> Excerpt:
        """``level`` is the data or a coarser copy. Axes beyond ``box`` are taken whole."""
        shape, axes = tuple(level.shape), self.layout.axes
        box = (*box, *(slice(0, n) for n in shape[len(box) :]))
        recipe = Setup(self.data, resolved).for_parts(resolved)
        recipe = coarsened(recipe, np.divide(self.layout.shape, shape).tolist())
        window, channel = self._spatial_window(Setup(level, recipe), box, is_preview), 0
        if "T" in axes:
            frames, reach = box[axes.index("T")], recipe.model.frame_reach()
            stop = min(frames.stop + reach, self.layout.length("T"))
            window[axes.index("T")] = slice(max(frames.start - reach, 0), stop)
        if "S" in axes:
            window[axes.index("S")] = slice(0, self.layout.length("S"))
        if "C" in axes:
            channels = box[axes.index("C")]
            if channels.stop - channels.start == 1:
                channel = channels.start
                recipe = recipe.for_channel(channel, self.layout.length("C"))
            else:
                window[axes.index("C")] = slice(0, self.layout.length("C"))
        if any(window[axis] != slice(0, shape[axis]) for axis in self.layout.spatial):
            recipe = replace(recipe, boundary="open")
        inner = tuple(
            slice(b.start - w.start, b.stop - w.start) for b, w in zip(box, window, strict=True)
        )
        return Excerpt(recipe, tuple(window), inner, channel)
