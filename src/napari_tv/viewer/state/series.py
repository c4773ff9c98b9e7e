"""Choosing among the images of one file: its positions, scenes or wells."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari.components import ViewerModel
from napari.layers import Image

from napari_tv.io import files
from napari_tv.viewer import opening
from napari_tv.viewer.display import layers
from napari_tv.viewer.runs.task import Task
from napari_tv.viewer.sources import meaning, provenance
from napari_tv.viewer.state.status import Progress
from napari_tv.viewer.state.workspace import Workspace


class Series(NamedTuple):
    """The ``names`` of the images in the file at ``path``, and the index of the one ``shown``."""

    path: str
    names: Sequence[str]
    shown: int


def of(layer: Image | None) -> Series | None:
    """Which image of its file the layer shows, or None unless the file holds several."""
    if layer is None or layers.role(layer) is not None:
        return None
    part, stored = provenance.part(layer), provenance.stored(layer)
    if part is None or part.series is None or stored is None:
        return None
    names = [name or f"image {index + 1}" for index, name in enumerate(stored.series)]
    return Series(path=str(Path(part.path).resolve()), names=names, shown=part.series)


def _open_images(viewer: ViewerModel, path: str) -> dict[Image, int]:
    """The layers that were read from this file, each with the number of its image."""
    opened = {
        layer: series
        for layer in viewer.layers
        if isinstance(layer, Image) and (series := of(layer))
    }
    return {layer: series.shown for layer, series in opened.items() if series.path == path}


def _is_worked_on(viewer: ViewerModel, layer: Image) -> bool:
    has_results = any(layers.source_of(other) is layer for other in viewer.layers)
    return has_results or meaning.CORRECTIONS in layer.metadata


def show(workspace: Workspace, index: int) -> None:
    """Show another image of the chosen layer's file. The present image is closed, or only hidden if
    it has results or corrections."""
    viewer, series = workspace.viewer, of(workspace.sources.chosen)
    if series is None or index == series.shown:
        return

    def switch(described: Sequence[opening.LayerData] = ()) -> None:
        opening.add_layers(viewer, described)
        opened = _open_images(viewer, series.path)
        viewer.layers.selection = {layer for layer, number in opened.items() if number == index}
        worked_on = {number for layer, number in opened.items() if _is_worked_on(viewer, layer)}
        for layer, number in opened.items():
            if number == index or number in worked_on:
                layers.set_shown(viewer, layer, number == index)
            else:
                layers.remove(viewer, layer)
        viewer.reset_view()

    if index in _open_images(viewer, series.path).values():
        switch()
        return

    def work(task: Task) -> None:
        path = Path(series.path)
        task.post(
            "", partial(switch, opening.layer_data(path, files.read_image(path, index), index))
        )

    workspace.activity.start(
        Task(work, title="Opening an image"),
        lambda: Progress(0.0, f"Opening {series.names[index]}…"),
        lambda: workspace.status.say(""),
    )
