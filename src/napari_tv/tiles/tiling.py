"""Cutting a data set into overlapping tiles that can be restored one by one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from napari_tv.core.arrays import Array, Shape
from napari_tv.core.step_log import StepLog
from napari_tv.models.base import Model
from napari_tv.pipeline import memory, sampling
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import SPATIAL
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.result import Result
from napari_tv.pipeline.run import Run
from napari_tv.pipeline.setup import Setup

TASK_BYTES = 600e6
_WIDEST = 2048
_MANY_IMAGES = 256


def margins(setup: Setup, model: Model, contrast: float) -> list[int]:
    """For each spatial axis, how far around a region the image must be known."""
    reach, count = model.reach(contrast), len(setup.letters)
    # The less a deblurring is held back, the farther its inverse filter rings.
    stretch = min(max((2e-3 / (model.relative_weight(contrast) or 1e-9)) ** 0.4, 1), 3)
    found = []
    for axis in range(3 - count, 3):
        margin = reach * max(setup.scales[axis], 0.5)
        if setup.psf is not None and (size := setup.psf.shape[axis]) > 1:
            profile = np.abs(np.moveaxis(setup.psf, axis, 0)).sum(axis=(1, 2))
            spread = math.sqrt(np.average((np.arange(size) - size // 2) ** 2, weights=profile))
            margin += (6 + size // 2 + 8 * spread) * stretch
        found.append(model.period() * math.ceil(margin / model.period()))
    return found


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
        whole, rest = divmod(self.length, self.step)
        return (self.step,) * whole + (rest,) * (rest > 0)

    def inner(self, piece: int) -> slice:
        return slice(piece * self.step, min((piece + 1) * self.step, self.length))

    def outer(self, piece: int) -> tuple[Array, slice]:
        """The indices that a piece reads, and where among them it lies."""
        inner = self.inner(piece)
        first, stop = inner.start - self.margin, inner.stop + self.margin
        if self.wrap:
            indices = np.arange(first, stop) % self.wrap
            indices = np.maximum(np.minimum(indices, 2 * self.length - 1 - indices), 0)
        else:
            first = max(first, 0)
            indices = np.arange(first, min(stop, self.length))
        return indices, slice(inner.start - first, inner.stop - first)


def _sides(setup: Setup, lengths: Sequence[int], widths: Sequence[int], budget: float) -> list[int]:
    """Shorten the side that costs the least overlap, until a tile fits the budget."""
    counts = [1] * len(lengths)

    def side(axis: int, count: int) -> int:
        unit = max(setup.recipe.model.period(), 16 if lengths[axis] < 512 * count else 128)
        return min(lengths[axis], unit * math.ceil(lengths[axis] / count / unit))

    while True:
        sides = [side(axis, count) for axis, count in enumerate(counts)]
        padded = [min(n, s + 2 * r) for n, s, r in zip(lengths, sides, widths, strict=True)]
        roomy = [
            axis for axis, s in enumerate(sides) if s > max(2 * widths[axis], side(axis, 1 << 40))
        ]
        if not roomy or memory.for_solver(setup, padded) <= budget:
            return sides
        axis = max(roomy, key=lambda axis: sides[axis] / widths[axis])
        counts[axis] += 1 + counts[axis] // 16


@dataclass(frozen=True)
class Tiling:
    """A resolved recipe, and a cut for each axis of the data."""

    recipe: Recipe
    cuts: tuple[Cut, ...]
    dtype: np.dtype
    step_logs: tuple[StepLog, ...]
    """One for each channel; or none, if every tile holds entire images."""

    @classmethod
    def plan(
        cls, sample: DataSample, setup: Setup, tile: int | Sequence[int] | None = None
    ) -> "Tiling":
        layout, model = setup.layout, sample.resolve(setup)
        lengths = [layout.shape[axis] for axis in layout.spatial]
        reason = model.why_not_local()
        budget = TASK_BYTES * (4 if reason else 1)
        if sum(n > 1 for n in lengths) == 2 and not reason:
            budget = min(budget, memory.for_solver(setup, [min(n, 2 * _WIDEST) for n in lengths]))
        cuts = [
            Cut(n, n if letter == "S" else 1)
            for n, letter in zip(layout.shape, layout.axes, strict=True)
        ]
        sides, widths = lengths, [0] * len(lengths)
        if tile is not None or memory.for_solver(setup, lengths) > budget:
            widths = margins(setup, model, sample.contrast())
            widths[-1] += -widths[-1] % 8  # Rows that fill whole vectors are a fifth faster.
            sides = (
                _sides(setup, lengths, widths, budget)
                if tile is None
                else _given(tile, lengths, model)
            )
        whole, periodic = sides == lengths, setup.recipe.boundary == "periodic"
        wraps = not whole and (periodic or model.wraps(setup.psf is not None))
        for axis, length, side, margin in zip(layout.spatial, lengths, sides, widths, strict=True):
            wrap = (length + -length % model.period()) * (wraps and length > 1)
            cuts[axis] = Cut(length, side, margin, wrap)
        series = [axis for axis in layout.independent if layout.axes[axis] != "C"]
        if whole and tile is None and series and layout.shape[series[-1]] > _MANY_IMAGES:
            cuts[series[-1]] = Cut(layout.shape[series[-1]], max(1, (1 << 22) // layout.pixels))
        if reason and not whole:
            warnings.warn(f"Seams may show between tiles: {reason}.", stacklevel=3)
        recipe, channels = setup.resolved(model), range(0 if whole else layout.length("C"))
        step_logs = tuple(_trial_run(sample, recipe, channel) for channel in channels)
        return cls(recipe, tuple(cuts), setup.dtype, step_logs)

    @property
    def grid(self) -> Shape:
        return tuple(len(cut.chunks) for cut in self.cuts)

    def inner(self, tile: Shape) -> tuple[slice, ...]:
        return tuple(cut.inner(piece) for cut, piece in zip(self.cuts, tile, strict=True))

    def indices(self, tile: Shape) -> list[Array]:
        return [cut.outer(piece)[0] for cut, piece in zip(self.cuts, tile, strict=True)]

    def restore(self, tile: Shape, data: Array) -> Result:
        """Restore the ``data`` found at a tile's ``indices``, and cut off the margins."""
        channel = dict(zip(self.recipe.axes or "", tile, strict=True)).get("C", 0)
        recipe, step_log = replace(self.recipe, model=self.recipe.model.for_channel(channel)), None
        if self.step_logs:
            recipe, step_log = replace(recipe, boundary="open"), self.step_logs[channel].replay()
        result = Run(data, recipe, step_log=step_log).complete()
        inside = tuple(cut.outer(piece)[1] for cut, piece in zip(self.cuts, tile, strict=True))
        return replace(result, image=result.image[inside])


def _trial_run(sample: DataSample, recipe: Recipe, channel: int) -> StepLog:
    """Restore the sample's crop of middling contrast, leaving aside any that are blank."""
    crops = sampling.crops(sample.array, sample.layout, channel)
    contrasts = [
        float(np.std(c, where=finite)) if (finite := np.isfinite(c)).any() else 0 for c in crops
    ]
    lively = [k for k in np.argsort(contrasts) if contrasts[k] > 0] or [0]
    crop, step_log = crops[lively[len(lively) // 2]], StepLog()
    letters = "".join(letter for letter in sample.layout.axes if letter in SPATIAL)
    own = replace(
        recipe, model=recipe.model.for_channel(channel), axes="S" + letters, boundary="open"
    )
    crop = crop.reshape(len(crop), *crop.shape[-len(letters) :])
    return step_log.replay(Run(crop, own, step_log=step_log).complete().iterations)


def _given(tile: int | Sequence[int], lengths: Sequence[int], model: Model) -> list[int]:
    sides = list(tile) if isinstance(tile, Sequence) else [tile] * len(lengths)
    if len(sides) != len(lengths) or not all(isinstance(s, Integral) and s > 0 for s in sides):
        raise ValueError(
            f"tile must be a positive whole number, or one for each spatial axis, not {tile!r}."
        )
    return [min(n, side + -side % model.period()) for n, side in zip(lengths, sides, strict=True)]
