"""Lazy results that are never computed on the window's thread.

napari reads the pixels that it shows in that thread. It is given a blank picture at once, and is
refreshed when the real one is there. Everything else that reads the array waits for its values.
"""

import sys
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.cache import Cache
from dask.core import flatten
from napari.components import ViewerModel

from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.tiles import scheduling
from napari_tv.viewer.runs import clock
from napari_tv.viewer.runs.task import Task

_TILE_BYTES = 1e9
"""Chosen: the memory for restored tiles, which are kept so that their next plane comes at once."""
_KEPT_PICTURES = 8
"""Chosen: stepping back a few planes computes nothing."""
_MOST_TASKS = 2
"""Derived: a multiscale layer asks for its thumbnail as well as its view."""
_CALLER_DEPTH = 6
"""Chosen: napari's slicing code lies no more than this many calls above ``__array__``."""


def _is_drawing() -> bool:
    """Whether napari is slicing a layer in the window's thread. It has no hook that would tell."""
    frame: Any = sys._getframe(1)
    for _ in range(_CALLER_DEPTH):
        module = frame.f_globals.get("__name__", "") if frame else ""
        if module.startswith("napari.layers.") and module.endswith("._slice"):
            return threading.current_thread() is threading.main_thread()
        frame = frame and frame.f_back
    return False


class Views:
    """Computes in the background the slices of one lazy layer that napari wants to draw.

    ``arrived`` is called in the window's thread with each finished picture, and ``waiting`` with
    whether any is still being computed.
    """

    def __init__(
        self, viewer: ViewerModel, arrived: Callable[[Array], None], waiting: Callable[[bool], None]
    ) -> None:
        self._viewer, self._arrived, self._waiting = viewer, arrived, waiting
        self._tiles, self._lock = Cache(_TILE_BYTES), threading.Lock()
        self._ready: OrderedDict[str, Array] = OrderedDict()
        self._tasks: dict[str, Task] = {}

    def get(self, part: da.Array) -> Array:
        """The values of a slice if they are ready. Otherwise start on them, and return zeros."""
        if part.name in self._ready:
            self._ready.move_to_end(part.name)
            return self._ready[part.name]
        if part.name not in self._tasks:
            self._tasks[part.name] = task = Task(partial(self._compute, part))
            task.when_done += [partial(self._forget, part.name), partial(clock.tell_error, task)]
            clock.keep_polling(task.start(self._viewer))
            for stale in list(self._tasks.values())[:-_MOST_TASKS]:
                stale.cancel()
            self._waiting(True)
        return np.zeros(part.shape, part.dtype)

    def _compute(self, part: da.Array, task: Task) -> None:
        with self._lock:
            threads.check_cancelled()
            graph = part.dask.cull(set(flatten(part.__dask_keys__())))
            blocks = scheduling.locally(graph, part.__dask_keys__(), self._tiles._callback)
        task.post("picture", partial(self._deliver, part.name, np.block(_as_lists(blocks))))

    def _deliver(self, name: str, picture: Array) -> None:
        self._ready[name] = picture
        if len(self._ready) > _KEPT_PICTURES:
            self._ready.popitem(last=False)
        self._arrived(picture)

    def _forget(self, name: str) -> None:
        del self._tasks[name]
        self._waiting(bool(self._tasks))

    def cancel(self) -> None:
        for task in list(self._tasks.values()):
            task.cancel()


def _as_lists(nested: Any) -> Any:
    """``np.block`` takes nested lists, but no tuples."""
    return list(map(_as_lists, nested)) if isinstance(nested, tuple | list) else nested


class Deferred(da.Array):
    """A dask array that does not make napari wait for the slices that it draws."""

    views: Views | None = None
    """It is None in a copy that was sent to another process."""

    @classmethod
    def of(cls, array: da.Array, views: Views | None) -> "Deferred":
        deferred = cls(array.dask, array.name, array.chunks, meta=array._meta)
        deferred.views = views
        return deferred

    def __getitem__(self, index: Any) -> "Deferred":
        return self.of(super().__getitem__(index), self.views)

    def __array__(self, dtype: Any = None, copy: Any = None, **others: Any) -> Array:
        if self.views and _is_drawing():
            return np.asarray(self.views.get(self), dtype)
        return np.asarray(self.compute(), dtype)
