"""Marking a region that holds nothing but noise."""

from collections.abc import Callable

from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_tv.viewer import marking
from napari_tv.widgets.fields import button

NAME = "empty region"


class EmptyRegion:
    """It holds for the image that it was drawn on, until its layer is deleted."""

    def __init__(self, viewer: ViewerModel, changed: Callable[[], None]) -> None:
        self._viewer, self._changed = viewer, changed
        self._shapes: Shapes | None = None
        self._image: Image | None = None
        self.button = button(
            "Mark an empty region",
            "Draw a rectangle on the background, and the noise is measured there. Delete its layer "
            "to go back to the estimate.",
        )

    def start(self, image: Image) -> None:
        self.release()
        self._image, self._shapes = image, marking.new_layer(self._viewer, image, NAME, "yellow")
        self._shapes.events.data.connect(self._drawn)

    def _drawn(self, event: object) -> None:
        if getattr(event, "action", "changed") in ("added", "changed", "removed"):
            self._changed()

    def release(self) -> None:
        shapes, self._shapes = self._shapes, None
        if shapes is not None:
            shapes.events.data.disconnect(self._drawn)
            if shapes in self._viewer.layers:
                self._viewer.layers.remove(shapes)
            self._changed()

    def on_removed(self, event: object) -> None:
        if getattr(event, "value", None) is self._shapes:
            self.release()

    def box(self, image: Image) -> tuple[slice, ...] | None:
        if self._shapes is None or image is not self._image:
            return None
        return marking.box(self._shapes, image)
