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
    """A run in the background, as ``apply(..., block=False)`` returns it.

    A viewer with a window updates by itself. One without a window is updated whenever this object
    is asked for its state.
    """

    def __init__(self, restoration: Restoration) -> None:
        self._restoration, self._task = restoration, restoration.task
        self._awaited = False
        self._windowed = has_window(restoration.viewer)
        if self._windowed:
            clock.keep_polling(self._task)
            self._task.when_done.append(self._report_error)
            self._wait_for_start()

    def _wait_for_start(self) -> None:
        """Make sure that the work begins. napari starts a worker from its event loop, which a
        script in the console holds up. If all of napari's threads are taken, a plain thread is
        used."""
        end = time.monotonic() + _START_SECONDS
        while self._task.is_waiting and time.monotonic() < end:
            app.process_events()
            self._task.join(0.001)
        if self._task.is_waiting:
            self._task.start_thread()

    def _report_error(self) -> None:
        """Show an error as a notification, unless ``result`` is waiting and will raise it."""
        if not self._awaited:
            clock.tell_error(self._task)

    @property
    def done(self) -> bool:
        """Whether the run has finished, failed or been cancelled."""
        while self._task.poll():
            pass
        return self._task.done

    @property
    def progress(self) -> float:
        """The fraction of the work that is done, from 0 to 1."""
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
    """Restore an image layer of a napari viewer, and add the result as a layer exactly over it.

    Parameters
    ----------
    viewer : napari.Viewer or napari.components.ViewerModel
        The viewer. A ``ViewerModel`` needs no window.
    layer : napari.layers.Image or str
        The layer to restore, or its name.
    model, psf, boundary, tol, max_iter
        As for ``restore``.
    axes, spacing : optional
        As for ``restore``. By default they come from the layer, or else from its file.
    plot : bool
        Whether to show the convergence plot beside the image.
    block : bool
        Whether to wait for the result.
    lazy : bool, optional
        Whether the result is computed only where it is looked at. By default it is for a lazy or
        multiscale layer, which is thus never loaded whole.
    path : str or path-like, optional
        A new file that the result is written to, tile by tile. The layer then shows that file.

    Returns
    -------
    napari.layers.Image or Running
        The result's layer. Its metadata hold the recipe, ``"converged"``, ``"cancelled"`` and
        ``"iterations"``. With ``block=False`` an object is returned at once instead. It has
        ``progress``, ``done``, ``cancel()``, and ``result(timeout=None)``, which gives the layer.

    Examples
    --------
    >>> import napari_tv as tv
    >>> from napari.components import ViewerModel
    >>> from skimage import data
    >>> viewer = ViewerModel()
    >>> layer = viewer.add_image(tv.degrade(data.coins()[:64, :80], sigma=10), name="coins")
    >>> result = tv.apply(viewer, layer, tv.ROF(), plot=False)
    >>> result.name, result.metadata["converged"]
    ('coins ROF', True)
    """
    viewer = meaning.unwrapped(viewer)
    layer = viewer.layers[layer] if isinstance(layer, str) else meaning.unwrapped(layer)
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
