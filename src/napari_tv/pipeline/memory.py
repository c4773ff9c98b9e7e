"""How much memory a restoration needs, and how much there is."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_tv.core.blur import is_wide, scene_margins
from napari_tv.core.haze import CORE_RADIUS
from napari_tv.pipeline.setup import Setup
from napari_tv.pipeline.stopping import TIGHT_TOL

_NEGLIGIBLE = 1 << 28
"""Chosen: a run of fewer bytes is not worth asking the system about."""
_CORE_MARGINS = (8, 2 * CORE_RADIUS, 2 * CORE_RADIUS)
_HAZE_COPIES = 16
"""Measured: what a solver holds under a wide PSF, beyond what it needs to denoise."""


def available() -> int:
    import psutil

    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # A container or a cluster job may be allowed less.
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def for_solver(setup: Setup, sides: Sequence[int]) -> int:
    """Bytes to solve one image with these spatial sides."""
    frame, model, reach = (1, 1, *sides)[-3:], setup.recipe.model, setup.psf_shape
    margins, own = [sum(both) for both in scene_margins(frame, reach)], 0
    copies = model.copies(axes := sum(n > 1 for n in sides), setup.is_blurred)
    if is_wide(reach) and model.splits_haze() and setup.recipe.boundary == "open":
        margins = [min(k - 1, most) for k, most in zip(reach, _CORE_MARGINS, strict=True)]
        own = math.prod(reach)
        copies = min(copies, model.copies(axes, False) + _HAZE_COPIES)
    pixels = math.prod(n + margin for n, margin in zip(frame, margins, strict=True))
    itemsize = 8 if 0 < setup.recipe.tol < TIGHT_TOL else setup.dtype.itemsize
    return int((copies * pixels * setup.layout.colours + own) * itemsize)


def needed(setup: Setup, results: int = 1) -> int:
    """Bytes for a run in memory that holds this many arrays of the whole data set."""
    layout = setup.layout
    whole = math.prod(layout.shape) * setup.dtype.itemsize
    return results * whole + for_solver(setup, [layout.shape[axis] for axis in layout.spatial])


def readable(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size:.0f} bytes"


def check(setup: Setup, results: int = 1) -> None:
    size = needed(setup, results)
    if size > _NEGLIGIBLE and size > (free := available()):
        raise MemoryError(
            f"Restoring shape {setup.layout.shape} in memory needs about {readable(size)}, and "
            f"{readable(free)} is available. Work in tiles instead: restore_lazy, a run to disk, "
            "or the napari-tv restore command."
        )
