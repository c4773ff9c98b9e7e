"""Cutting a data set into overlapping tiles that can be restored one by one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.core.haze import is_hazy
from napari_tv.core.step_log import StepLog
from napari_tv.models.base import Model
from napari_tv.models.significance import refit
from napari_tv.pipeline import memory, sampling
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import Setup

# Chosen, so that a worker with 1 GB a core suffices and a task is worth its overhead.
TASK_BYTES = 600e6
_NONLOCAL_BUDGET = (
    4  # A model that shows seams, or holds a window of frames, gets so many times that.
)
_WIDEST_PLANE = 4096
_MANY_IMAGES = 256  # A longer series has several images in a task,
_PIXELS_A_TASK = 1 << 22  # up to this many pixels.
_FRAMES_A_TASK = 12  # Of a movie whose frames draw on each other.
_SMALL_TILE, _SMALL_UNIT, _LARGE_UNIT = 512, 16, 128  # Sides are multiples of a unit.
_ROW_UNIT = 8  # Rows that fill whole vectors are a fifth faster.

# Fitted, so that tiles differ from the whole image by at most 0.5% of the range.
_LEAST_SCALE = 0.5
_PSF_MARGIN = 6
_MARGIN_PER_PSF_SPREAD = 8
_RINGING_WEIGHT = 2e-3  # Below this relative weight, the inverse filter rings farther,
_RINGING_POWER = 0.4
_MOST_RINGING = 3  # but at most this many times as far.
_HAZE_MARGINS = (32, 64, 64)


def margins(setup: Setup, model: Model, contrast: float) -> list[int]:
    """For each spatial axis, how far around a region the image must be known."""
    channels = range(setup.layout.length("C") if setup.is_blurred else 1)
    each = [_margins(setup.for_channel(channel), model, contrast) for channel in channels]
    return list(map(max, zip(*each, strict=True)))


def _margins(setup: Setup, model: Model, contrast: float) -> list[int]:
    reaches = model.reach_along_z(contrast), model.reach(contrast), model.reach(contrast)
    count, periods = len(setup.letters), model.periods()
    weakness = _RINGING_WEIGHT / (model.relative_weight(contrast) or 1e-9)
    ringing = min(max(weakness**_RINGING_POWER, 1), _MOST_RINGING)
    refitting = refit.REACH if getattr(model, "debias", False) else 0
    found = []
    for axis in range(3 - count, 3):
        scale = max(setup.scales[axis], _LEAST_SCALE)
        margin = reaches[axis] * scale
        if is_hazy(setup.psf, setup.recipe.boundary == "periodic"):
            # No margin holds all the haze. The scene round a tile stands in for the rest.
            margin = _HAZE_MARGINS[axis]
        elif setup.psf is not None and (size := setup.psf.shape[axis]) > 1:
            profile = np.abs(np.moveaxis(setup.psf, axis, 0)).sum(axis=(1, 2))
            spread = math.sqrt(np.average((np.arange(size) - size // 2) ** 2, weights=profile))
            margin += (_PSF_MARGIN + size // 2 + _MARGIN_PER_PSF_SPREAD * spread) * ringing
        margin += refitting * scale
        found.append(periods[axis] * math.ceil(margin / periods[axis]))
    return found


class Padded(NamedTuple):
    """The indices that a piece reads, and where among them it lies."""

    indices: Array
    inside: slice


@dataclass(frozen=True)
class Cut:
    """One axis, in pieces of ``step``. Beyond its ends it continues with the period ``wrap``, if
    that is set; entries between its length and the period mirror its end."""

    length: int
    step: int
    margin: int = 0
    wrap: int = 0

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(min(self.step, self.length - k) for k in range(0, self.length, self.step))

    def inner(self, piece: int) -> slice:
        return slice(piece * self.step, min((piece + 1) * self.step, self.length))

    def outer(self, piece: int) -> Padded:
        inner = self.inner(piece)
        first, stop = inner.start - self.margin, inner.stop + self.margin
        if self.wrap:
            indices = np.arange(first, stop) % self.wrap
            indices = np.maximum(np.minimum(indices, 2 * self.length - 1 - indices), 0)
        else:
            first = max(first, 0)
            indices = np.arange(first, min(stop, self.length))
        return Padded(indices, slice(inner.start - first, inner.stop - first))


def _sides(setup: Setup, lengths: Sequence[int], widths: Sequence[int], budget: float) -> list[int]:
    """Shorten the side that costs the least overlap, until a tile fits the budget."""
    counts = [1] * len(lengths)

    def side(axis: int, count: int) -> int:
        unit = _SMALL_UNIT if lengths[axis] < _SMALL_TILE * count else _LARGE_UNIT
        unit = max(setup.recipe.model.periods()[axis - len(lengths)], unit)
        return min(lengths[axis], unit * math.ceil(lengths[axis] / count / unit))

    while True:
        sides = [side(axis, count) for axis, count in enumerate(counts)]
        padded = [min(n, s + 2 * r) for n, s, r in zip(lengths, sides, widths, strict=True)]
        divisible = [
            axis
            for axis, s in enumerate(sides)
            if s > max(2 * widths[axis], side(axis, lengths[axis]))
        ]
        if not divisible or memory.for_solver(setup, padded) <= budget:
            return sides
        axis = max(divisible, key=lambda axis: sides[axis] / widths[axis])
        counts[axis] += 1 + counts[axis] // 16  # Faster, once one more makes little difference.


def _budget(setup: Setup, model: Model, lengths: Sequence[int]) -> float:
    """Bytes for one task."""
    if model.why_not_local() or setup.frame_reach:
        return _NONLOCAL_BUDGET * TASK_BYTES
    if sum(n > 1 for n in lengths) == 2:
        return min(TASK_BYTES, memory.for_solver(setup, [min(n, _WIDEST_PLANE) for n in lengths]))
    return TASK_BYTES


def _spatial_cuts(
    sample: DataSample, setup: Setup, model: Model, tile: int | Sequence[int] | None
) -> list[Cut]:
    lengths = [setup.layout.shape[axis] for axis in setup.layout.spatial]
    budget = _budget(setup, model, lengths)
    if tile is None and memory.for_solver(setup, lengths) <= budget:
        return [Cut(n, n) for n in lengths]
    widths = margins(setup, model, sample.contrast())
    widths[-1] += -widths[-1] % _ROW_UNIT
    sides = _sides(setup, lengths, widths, budget) if tile is None else _given(tile, lengths, model)
    periodic = setup.recipe.boundary == "periodic" or model.wraps(setup.is_blurred)
    cuts = []
    for length, side, margin in zip(lengths, sides, widths, strict=True):
        wraps = periodic and sides != lengths and length > 1
        cuts.append(Cut(length, side, margin, length + -length % model.period() if wraps else 0))
    return cuts


@dataclass(frozen=True)
class Tiling:
    """A resolved recipe, and a cut for each axis of the data."""

    recipe: Recipe
    channel_recipes: tuple[Recipe, ...]
    cuts: tuple[Cut, ...]
    dtype: np.dtype
    step_logs: tuple[StepLog, ...]
    """One for each channel; or none, if every tile holds entire images."""

    @classmethod
    def plan(
        cls, sample: DataSample, setup: Setup, tile: int | Sequence[int] | None = None
    ) -> "Tiling":
        layout, model = setup.layout, sample.resolve(setup)
        cuts = [
            Cut(n, n if letter == "S" else 1)
            for n, letter in zip(layout.shape, layout.axes, strict=True)
        ]
        for axis, cut in zip(
            layout.spatial, _spatial_cuts(sample, setup, model, tile), strict=True
        ):
            cuts[axis] = cut
        whole = all(cuts[axis].step == cuts[axis].length for axis in layout.spatial)
        series = [axis for axis in layout.independent if layout.axes[axis] != "C"]
        if setup.frame_reach:
            frames = Cut(layout.length("T"), _FRAMES_A_TASK, setup.frame_reach)
            cuts[layout.axes.index("T")] = frames
        elif whole and tile is None and series and layout.shape[series[-1]] > _MANY_IMAGES:
            together = max(1, _PIXELS_A_TASK // layout.pixels)
            cuts[series[-1]] = Cut(layout.shape[series[-1]], together)
        if not whole and (reason := model.why_not_local()):
            warnings.warn(f"Seams may show between tiles: {reason}.", stacklevel=3)
        recipe, channels = setup.resolved(model), range(0 if whole else layout.length("C"))
        own = setup.for_parts(recipe)
        step_logs = tuple(_trial_run(sample, own, channel) for channel in channels)
        each = tuple(own.for_channel(k, layout.length("C")) for k in range(layout.length("C")))
        return cls(recipe, each, tuple(cuts), setup.dtype, step_logs)

    @property
    def grid(self) -> Shape:
        return tuple(len(cut.chunks) for cut in self.cuts)

    def inner(self, tile: Shape) -> tuple[slice, ...]:
        return tuple(cut.inner(piece) for cut, piece in zip(self.cuts, tile, strict=True))

    def indices(self, tile: Shape) -> list[Array]:
        return [cut.outer(piece).indices for cut, piece in zip(self.cuts, tile, strict=True)]

    def restore(self, tile: Shape, data: Array) -> Result:
        """Restore the ``data`` found at a tile's ``indices``, and cut off the margins."""
        channel = dict(zip(self.recipe.axes or "", tile, strict=True)).get("C", 0)
        recipe, step_log = self.channel_recipes[channel], None
        if self.step_logs:
            recipe, step_log = replace(recipe, boundary="open"), self.step_logs[channel].replay()
        inside = tuple(cut.outer(piece).inside for cut, piece in zip(self.cuts, tile, strict=True))
        frames = dict(zip(self.recipe.axes or "", inside, strict=True)).get("T", slice(None))
        result = Run(data, recipe, step_log=step_log, frames=frames).complete()
        return replace(result, image=result.image[inside])


def _trial_run(sample: DataSample, recipe: Recipe, channel: int) -> StepLog:
    """Restore the sample's crop of middling contrast, leaving aside any that are blank."""
    crops = sampling.crops(sample.array, sample.layout, channel)
    contrasts = [
        float(np.std(c, where=finite)) if (finite := np.isfinite(c)).any() else 0 for c in crops
    ]
    not_blank = [k for k in np.argsort(contrasts) if contrasts[k] > 0] or [0]
    crop, step_log = crops[not_blank[len(not_blank) // 2]], StepLog()
    letters = "".join(letter for letter in sample.layout.axes if letter in SPATIAL)
    own = recipe.for_channel(channel, sample.layout.length("C"))
    own = replace(own, axes="S" + letters, boundary="open")
    crop = crop.reshape(len(crop), *crop.shape[-len(letters) :])
    return step_log.replay(Run(crop, own, step_log=step_log).complete().iterations)


def _given(tile: int | Sequence[int], lengths: Sequence[int], model: Model) -> list[int]:
    sides = list(tile) if isinstance(tile, Sequence) else [tile] * len(lengths)
    if len(sides) != len(lengths) or not all(isinstance(s, Integral) and s > 0 for s in sides):
        raise ValueError(
            f"tile must be a positive whole number, or one for each spatial axis, not {tile!r}."
        )
    periods = model.periods()[-len(lengths) :]
    return [min(n, s + -s % p) for n, s, p in zip(lengths, sides, periods, strict=True)]
