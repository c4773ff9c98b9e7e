"""Working round a crash in napari 0.9.

When a layer is removed, napari frees its textures in whichever OpenGL context was used last, which
is often Qt's own. Mesa then crashes at a later draw. Previews remove layers all the time.
"""

from contextlib import suppress
from weakref import WeakSet, ref

from napari.components import ViewerModel

_guarded: WeakSet[ViewerModel] = WeakSet()


def guard(viewer: ViewerModel) -> None:
    """From now on, make the canvas's context current before any layer is removed."""
    if viewer in _guarded:
        return
    _guarded.add(viewer)
    alive = ref(viewer)

    def make_current(_: object) -> None:
        # There may be no window, or no longer one; and a later napari may rename these.
        with suppress(AttributeError, RuntimeError):
            alive().window._qt_viewer.canvas._scene_canvas.set_current()  # type: ignore[union-attr]

    viewer.layers.events.removing.connect(make_current)
