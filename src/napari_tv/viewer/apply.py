"""Restoring a layer from a script."""

import math
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari.layers import Image
from vispy import app

from napari_tv.models.base import Model
from napari_tv.pipeline.recipe import Recipe
from napari_tv.tiles.excerpt import Dataset
from napari_tv.viewer.runs import clock
from napari_tv.viewer.runs.restoration import Restoration
from napari_tv.viewer.runs.task import has_window
from napari_tv.viewer.sources import meaning

_START_SECONDS = 0.1
"""Chosen: a worker that has not begun by then is queued behind others in napari's thread pool."""


class Running:
    """What ``apply(..., block=False)`` returns.

    A viewer with a window updates by itself. One without is updated whenever this is asked.
    """

    def __init__(self, restoration: Restoration) -> None:
        self._restoration, self._task = restoration, restoration.task
        self._awaited = False
        self._windowed = has_window(restoration.viewer)
        if self._windowed:
            clock.keep_polling(self._task)
            self._task.when_done.append(self._tell)
            self._see_it_begin()

    def _see_it_begin(self) -> None:
        """napari starts a worker from its event loop, which a script in the console holds up. If
        all of napari's threads are taken, the script must not wait for them either."""
        end = time.monotonic() + _START_SECONDS
        while self._task.is_waiting and time.monotonic() < end:
            app.process_events()
            self._task.join(0.001)
        if self._task.is_waiting:
            self._task.start_thread()

    def _tell(self) -> None:
        if not self._awaited:
            clock.tell_error(self._task)

    @property
    def done(self) -> bool:
        """Whether it has finished, failed or been cancelled."""
        while self._task.poll():
            pass
        return self._task.done

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        self._task.poll()
        return self._restoration.progress

    def cancel(self) -> None:
        """Stop. The layer keeps the last iterate, and is marked as cancelled."""
        if not self.done:
            self._task.cancel()

    def result(self, timeout: float | None = None) -> Image | None:
        """Wait, then return the result layer or raise the run's error. There is no layer if the run
        was cancelled before its first picture."""
        end, self._awaited = time.monotonic() + (math.inf if timeout is None else timeout), True
        try:
            while not self.done:
                if time.monotonic() > end:
                    raise TimeoutError(f"The run has not ended after {timeout} s. It goes on.")
                if self._windowed:
                    app.process_events()
                self._task.join(0.01)
        except KeyboardInterrupt:
            self._task.cancel()
            raise
        finally:
            self._awaited = False
        if self._task.error:
            raise self._task.error
        outcome = self._restoration.outcome
        if outcome and not outcome.result.converged:
            warnings.warn(self._restoration.status, stacklevel=2)
        return self._restoration.writer.layer


def apply(
    viewer: Any,
    layer: Image | str,
    model: Model | None = None,
    psf: Any = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    boundary: str = "open",
    tol: float = 1e-3,
    max_iter: int | None = None,
    *,
    plot: bool = True,
    block: bool = True,
    lazy: bool | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Any:
    """Like ``restore``, on an image layer or its name. Returns a new layer, exactly over it.

    Axes and spacing come from the layer, or else from its file, unless given. The layer's metadata
    hold its recipe, ``"converged"``, ``"cancelled"`` and ``"iterations"``.

    Parameters
    ----------
    viewer
        A ``napari.Viewer``, or a ``ViewerModel`` without a window.
    plot
        Whether to show the convergence plot.
    block
        If False, return at once an object with ``progress``, ``done``, ``cancel()`` and
        ``result(timeout=None)``, which gives the layer.
    lazy
        Whether the result is computed only where it is looked at. By default it is for a lazy or
        multiscale layer, which is thus never loaded whole.
    path
        Write the result to this new file, tile by tile, and show that.
    """
    viewer = meaning.bare(viewer)
    layer = viewer.layers[layer] if isinstance(layer, str) else meaning.bare(layer)
    image = meaning.describe(layer)
    recipe = image.completed(Recipe.of(model, psf, axes, spacing, boundary, tol, max_iter))
    output = "lazy" if (meaning.is_on_demand(layer) if lazy is None else lazy) else "memory"
    restoration = Restoration(
        viewer,
        layer,
        Dataset(image.data, recipe.axes),
        recipe,
        output if path is None else Path(path),
        plot,
    )
    restoration.begin().start(viewer)
    running = Running(restoration)
    return running.result() if block else running
