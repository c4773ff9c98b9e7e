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

_WINDOW_COUNT, _WINDOW_FRAMES = 3, 2
"""Chosen: a large file is checked in this many of ``sampling``'s crops, of so many frames each. The
check then takes a second or two for each channel, whatever the file's size."""
_LEAST_VALUES = 256
"""Chosen: a smaller file is not checked, since it gives no estimate of the noise to judge by."""

Window = tuple[slice, ...]


def _windows(layout: Layout) -> list[Window]:
    """The parts of the data set that are checked. Each holds all channels and colour samples."""
    pixels_a_channel = math.prod(layout.shape) // (layout.length("C") * layout.length("S"))
    if pixels_a_channel <= sampling.MOST_WHOLE_PIXELS:
        return [tuple(slice(0, n) for n in layout.shape)]
    sides = sampling.box(
        [layout.shape[axis] for axis in layout.spatial], sampling.CROP_PIXELS, sampling.CROP_DEPTH
    )
    extent = [
        n if letter in "CS" else min(n, _WINDOW_FRAMES if letter == "T" else 1)
        for letter, n in zip(layout.axes, layout.shape, strict=True)
    ]
    for axis, side in zip(layout.spatial, sides, strict=True):
        extent[axis] = side
    corners = sampling.spread(_WINDOW_COUNT, np.subtract(layout.shape, extent) + 1).tolist()
    return [
        tuple(slice(start, start + n) for start, n in zip(corner, extent, strict=True))
        for corner in corners
    ]


def failure(sample: DataSample, recipe: Recipe, restored: Callable[[Window], Array]) -> str | None:
    """Return a remark on why the result fails the check, or None if it does not.

    ``sample`` holds the input, ``recipe`` has its automatic values filled in, and ``restored``
    reads a window of the result.
    """
    if math.prod(sample.layout.shape) < _LEAST_VALUES:
        return None
    setup, windows = Setup(sample.array, recipe), _windows(sample.layout)
    noise_of = sample.noise_with_psf_error if setup.is_blurred else sample.noise
    noises = [noise_of(channel) for channel in range(sample.layout.length("C"))]
    if len(windows) > 1:
        # The edges of a window do not meet, even where those of the whole image do.
        recipe = replace(setup.for_parts(recipe), boundary="open")
    for window in windows:
        result = Result(
            image=restored(window),
            recipe=recipe,
            converged=True,
            iterations=0,
            history=History.of([]),
        )
        check = check_residual(np.asarray(sample.array[window]), result, noise=noises)
        if check.reasons:
            where = f" in one of {len(windows)} sampled parts" if len(windows) > 1 else ""
            if len(check.places):
                place = tuple((check.places[0] + [part.start for part in window]).tolist())
                where += f", worst at {sample.layout.axes} = {place}"
            return f"the residual check failed{where}. {check} Smooth less before you measure"
    return None
