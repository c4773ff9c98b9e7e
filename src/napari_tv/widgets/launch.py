"""Opening napari with the widget docked."""

from pathlib import Path

import napari
import qtpy  # noqa: F401  Without a Qt binding, fail here and not deep inside napari.

from napari_tv.io.image import StoredImage
from napari_tv.models import Adaptive
from napari_tv.viewer.opening import show_file


def launch(opened: tuple[Path, StoredImage, int] | None) -> None:
    viewer = napari.Viewer()
    viewer.window.add_plugin_dock_widget("napari-tv", Adaptive.title)
    if opened:
        show_file(viewer, *opened)
    else:
        viewer.open_sample("napari-tv", "photograph")
    napari.run()
