"""The residual check of a file's result, on all of a small file and on parts of a large one."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.pipeline import sampling
from napari_tv.pipeline.automatic import DataSample
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.residual_check import check_residual
from napari_tv.pipeline.result import History, Result
from napari_tv.pipeline.setup import Setup

# Chosen, so that the check takes a second or two for each channel, whatever the file's size.
_WHOLE = 1 << 22  # Pixels in one channel, over all its frames.
_PARTS, _PART, _PART_DEPTH, _PART_FRAMES = 3, 1 << 19, 16, 2
_FEWEST = 256
"""Chosen: fewer pixels give no estimate of the noise to judge by."""

Window = tuple[slice, ...]


def _windows(layout: Layout) -> list[Window]:
    """Each holds all channels and colour samples."""
    if math.prod(layout.shape) <= _WHOLE * layout.length("C") * layout.length("S"):
        return [tuple(slice(0, n) for n in layout.shape)]
    sides = sampling.box([layout.shape[axis] for axis in layout.spatial], _PART, _PART_DEPTH)
    extent = [
        n if letter in "CS" else min(n, _PART_FRAMES if letter == "T" else 1)
        for letter, n in zip(layout.axes, layout.shape, strict=True)
    ]
    for axis, side in zip(layout.spatial, sides, strict=True):
        extent[axis] = side
    corners = sampling.spread(_PARTS, np.subtract(layout.shape, extent) + 1).tolist()
    return [tuple(slice(c, c + n) for c, n in zip(own, extent, strict=True)) for own in corners]


def failure(sample: DataSample, recipe: Recipe, restored: Callable[[Window], Array]) -> str | None:
    """Why the result fails the check, if it does. ``recipe`` is resolved, and ``restored`` reads a
    window of the result."""
    if math.prod(sample.layout.shape) < _FEWEST:
        return None
    setup, windows = Setup(sample.array, recipe), _windows(sample.layout)
    noise_of = sample.noise_with_psf_error if setup.is_blurred else sample.noise
    noises = [noise_of(channel) for channel in range(sample.layout.length("C"))]
    if len(windows) > 1:
        recipe = replace(setup.for_parts(recipe), boundary="open")
    for window in windows:
        result = Result(restored(window), recipe, True, 0, History.of([]))
        check = check_residual(np.asarray(sample.array[window]), result, noise=noises)
        if check.reasons:
            where = f" in one of {len(windows)} sampled parts" if len(windows) > 1 else ""
            if len(check.places):
                place = tuple((check.places[0] + [part.start for part in window]).tolist())
                where += f", worst at {sample.layout.axes} = {place}"
            return f"the residual check failed{where}. {check} Smooth less before you measure"
    return None
