"""Compiling a model's kernels before they are needed, and telling when that goes on."""

import threading

import numpy as np
from numba.core import event

from napari_tv.models.base import Model
from napari_tv.pipeline.axes import Layout
from napari_tv.pipeline.recipe import Recipe
from napari_tv.pipeline.run import Run


class _Compilations(event.Listener):
    """Tracks the threads that are compiling one of our kernels. Loading from the cache does not
    count."""

    def __init__(self) -> None:
        self.threads: list[int] = []

    def _is_ours(self, happening: event.Event) -> bool:
        return str(happening.data["dispatcher"].py_func.__module__).startswith("napari_tv")

    def on_start(self, happening: event.Event) -> None:
        if self._is_ours(happening):
            self.threads.append(threading.get_ident())

    def on_end(self, happening: event.Event) -> None:
        if self._is_ours(happening) and threading.get_ident() in self.threads:
            self.threads.remove(threading.get_ident())


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def is_compiling() -> bool:
    return bool(_compilations.threads)


def warm(model: Model, layout: Layout | None, is_blurred: bool) -> None:
    """Compile a model's kernels by restoring a tiny image of this layout, by default a grey plane.

    No other kernels are compiled, since numba compiles one at a time and a preview would wait.
    """
    deep = layout is not None and sum(layout.shape[axis] > 1 for axis in layout.spatial) == 3
    shape = (
        2 if model.frame_reach() else 1,
        8 if deep else 1,
        24,
        24,
        layout.colours if layout else 1,
    )
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    Run(
        image, Recipe(model, np.ones((3, 3)) if is_blurred else None, "TZYXS", max_iter=12)
    ).complete()
