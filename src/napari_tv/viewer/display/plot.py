"""The convergence plot: a Vectors and a Points layer beside the image."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points, Vectors
from PIL.ImageColor import getcolor

from napari_tv.models import Adaptive
from napari_tv.models.base import Model
from napari_tv.pipeline.result import History
from napari_tv.viewer.display import chart, layers
from napari_tv.viewer.sources import region

MARK = "napari_tv_plot"
"""A key in the metadata of the plot's layers, by which writers leave them out."""
_SIDE = 0.36
"""The plot's side over the image's longer side. Chosen: the least at which labels can be read."""

_plots: WeakKeyDictionary[ViewerModel, "Plot"] = WeakKeyDictionary()


def warm() -> None:
    """Import pandas, as napari does for its first Vectors layer. Call this in the background."""
    import_module("pandas")


def label(model: Model) -> str:
    """A run's name in the legend: its model, with the choices that differ from the defaults. Of
    several runs with one label, only one is drawn."""
    named = [
        v for k, v in model.values().items() if isinstance(v, str) and v != getattr(type(model), k)
    ]
    return ", ".join([type(model).__name__, *named])


class _Run(NamedTuple):
    """A run's curve. Its ``history`` is summed over so many ``images``."""

    model: Model
    history: History
    images: int


class _Layout(NamedTuple):
    """A chart that is ready to be drawn.

    ``locate`` maps points from the chart's unit square to the coordinates of a layer with the
    attributes in ``geometry``. ``layer`` is the one to update, or None if it is yet to be made.
    """

    chart: chart.Chart
    locate: Callable[[Any], Any]
    layer: Any
    geometry: dict[str, Any]


class Plot:
    """Shows the run of one result, beside the runs of the other results of its source.

    A viewer has only one plot, since its channels lie on top of each other and so would their
    plots. The plot refers to layers and to the viewer only weakly.

    Its layers are hidden while it has no run to show. They are removed while the viewer shows a
    grid, a volume or other axes than the last two.
    """

    def __init__(self, viewer: ViewerModel) -> None:
        self.across, self.up = chart.ACROSS[0], chart.UP[0]
        self._viewer = ref(viewer)
        self._runs: WeakKeyDictionary[Layer, _Run] = WeakKeyDictionary()
        self._result: Any = lambda: None
        self._title, self._is_empty = "", False
        self._drawn: tuple[object, ...] = ()
        self._layers: dict[type, ref[Any]] = {}
        self._suspended = False  # Whether the layers are to come back when the view suits them.
        viewer.events.theme.connect(self.redraw)
        viewer.scene.camera.events.orientation.connect(self.redraw)
        for event in (viewer.dims.events.order, viewer.dims.events.ndisplay):
            event.connect(self._follow_view, position="last")
        viewer.canvas.grid.events.enabled.connect(self._follow_view, position="last")

    @classmethod
    def of(cls, viewer: ViewerModel) -> "Plot":
        if viewer not in _plots:
            _plots[viewer] = cls(viewer)
        return _plots[viewer]

    def _source(self) -> Any:
        result = self._result()
        return None if result is None else layers.source_of(result)

    def _shown_runs(self) -> dict[str, _Run]:
        """The runs to draw, by label. If there are more than colours, the oldest are left out."""
        viewer, result, source = self._viewer(), self._result(), self._source()
        if viewer is None or source is None or result not in self._runs:
            return {}
        if result not in viewer.layers:
            return {}
        siblings = [x for x in self._runs if x in viewer.layers and layers.source_of(x) is source]
        runs = {label(self._runs[x].model): self._runs[x] for x in (*siblings, result)}
        others = [name for name in runs if runs[name] is not self._runs[result]]
        for oldest in others[: 1 - len(chart.COLOURS)]:
            del runs[oldest]
        return runs

    @property
    def curves(self) -> dict[str, History]:
        return {name: run.history for name, run in self._shown_runs().items()}

    def follow(self, result: Image | None, title: str = "") -> None:
        """Show this result's run, or nothing."""
        self._result, self._title = ref(result) if result else lambda: None, title
        if self._drawn != (wanted := (id(result), title, *self.curves)):
            self._drawn = wanted
            self.redraw()

    def record(self, result: Image, model: Model, history: History, images: int) -> None:
        self._runs[result] = _Run(model=model, history=history, images=images)

    def _hide_if_empty(self) -> None:
        """Hide the layers while there is no curve. To remove and add them would be slow."""
        if self._is_empty != (is_empty := not self.curves):
            self._is_empty = is_empty
            for layer in filter(None, map(self._layer, list(self._layers))):
                layers.set_visible(layer, not is_empty)

    def _chart(self, ink: str) -> chart.Chart:
        """Lay out the curves. The default model has no error to plot. If no other model is shown,
        its residual is plotted in units of the noise, which should approach 1."""
        runs, curves, up = self._shown_runs(), self.curves, self.up
        if up == "error" and all(isinstance(run.model, Adaptive) for run in runs.values()):
            up = chart.REMOVED
            for name, run in runs.items():
                curves[name] = replace(run.history, energy=run.history.energy / run.images)
        return chart.draw(curves, self.across, up, ink, self._title)

    def _fits_view(self) -> bool:
        viewer = self._viewer()
        if viewer is None or viewer.canvas.grid.enabled:
            return False
        return tuple(viewer.dims.displayed) == (viewer.dims.ndim - 2, viewer.dims.ndim - 1)

    def _follow_view(self) -> None:
        if not self._fits_view():
            if any(map(self._layer, list(self._layers))):
                self.remove()
                self._suspended = True
        elif self._suspended:
            self._suspended = False
            self.draw_lines(create=True)
            self.draw_labels(create=True)

    def clear(self) -> None:
        """Forget the runs of the present source."""
        for layer in list(self._runs):
            if layers.source_of(layer) is self._source():
                del self._runs[layer]
        self.redraw()

    def picture(self) -> bytes:
        return chart.as_png(self._chart("#000000"))

    def _layer(self, kind: type) -> Any:
        """The plot's Vectors or Points layer, if that is in the viewer."""
        viewer, layer = self._viewer(), self._layers[kind]() if kind in self._layers else None
        return (
            layer if viewer is not None and layer is not None and layer in viewer.layers else None
        )

    def remove(self) -> None:
        viewer, self._suspended = self._viewer(), False
        for layer in filter(None, map(self._layer, list(self._layers))):
            assert viewer is not None
            with layers.keeping_the_selection(viewer):
                viewer.layers.remove(layer)

    def redraw(self) -> None:
        self.draw_lines()
        self.draw_labels()

    def _prepare(self, kind: type, create: bool) -> _Layout | None:
        """Place the chart to the right of the source, for the layer of this kind. Returns None if
        there is nothing to draw, or if the layer is missing and we are not to ``create`` it."""
        viewer, source, layer = self._viewer(), self._source(), self._layer(kind)
        if viewer is None or not self.curves or not (layer or create):
            return None
        if not self._fits_view():
            self._suspended = True
            return None
        bright = np.mean(viewer.canvas.background_color[:3]) > 0.5
        drawn = self._chart("#202020" if bright else "#e0e0e0")
        place = {
            key: getattr(source, key)[-2:] for key in ("scale", "translate", "units", "axis_labels")
        }
        low, high = source.extent.world[:, -2:]
        side = max(_SIDE * max(high - low), *np.abs(place["scale"]) * 8)
        corner = np.array([(low[0] + high[0] - side) / 2, high[1] + 0.03 * side])
        mirrored = np.not_equal(viewer.scene.camera.orientation2d, ("down", "right"))
        for key, value in place.items():
            if layer and not np.array_equal(getattr(layer, key), value):
                setattr(layer, key, value)

        def locate(points: Any) -> Any:
            upright = np.where(mirrored, 1 - np.array(points), points)
            return (corner + side * upright - place["translate"]) / place["scale"]

        return _Layout(chart=drawn, locate=locate, layer=layer, geometry=place)

    def _add(self, layer: Layer) -> None:
        viewer = self._viewer()
        assert viewer is not None
        self._layers[type(layer)], layer.metadata[MARK] = ref(layer), True
        layers.add(viewer, layer)

    def draw_lines(self, create: bool = False) -> None:
        self._hide_if_empty()
        if not (prepared := self._prepare(Vectors, create)):
            return
        drawn, locate, layer, place = prepared
        starts, ends, colours = zip(*drawn.segments, strict=True)
        data = np.stack([locate(starts), locate(ends) - locate(starts)], axis=1)
        width = 0.008 * np.abs(np.diff(locate([(0, 0), (1, 1)]), axis=0)).mean()
        if layer is None:
            style = {"vector_style": "line", "opacity": 1, "edge_width": width}
            self._add(
                Vectors(data, name="convergence", edge_color=_rgba(colours), **style, **place)
            )
            return
        with layer.events.blocker_all():
            layer.data = data
            layer.edge_width = width
        layer.edge_color = _rgba(colours)

    def draw_labels(self, create: bool = False) -> None:
        if not (prepared := self._prepare(Points, create)):
            return
        drawn, locate, layer, place = prepared
        # The corners make room for the text when the view is fitted.
        corners = [((k, k), "", "#000000") for k in (0.0, 1.0)]
        points, strings, colours = zip(*drawn.labels, *corners, strict=True)
        data = locate(points)
        text = {"string": list(strings), "color": _rgba(colours), "size": 7, "anchor": "center"}
        if layer is None:
            viewer, source = self._viewer(), self._source()
            assert viewer is not None
            overview = region.shows_all(viewer, source)
            hidden = {"size": 0, "face_color": "transparent", "border_color": "transparent"}
            self._add(Points(data, name="convergence labels", text=text, **hidden, **place))
            if overview:
                viewer.fit_to_view()
        elif not (
            np.array_equal(layer.data, data)
            and tuple(layer.text.values) == strings
            and np.allclose(layer.text.color.array, text["color"])
        ):
            # Every event costs milliseconds, and the viewer needs none while the extent stays.
            moved = not np.array_equal(layer.data[-2:], data[-2:])
            with nullcontext() if moved else layer.events.blocker_all():
                layer.data = data
            with layer.text.events.blocker_all():
                layer.text.string, layer.text.color = text["string"], text["color"]
            layer.refresh(thumbnail=False, extent=False, highlight=False)


def _rgba(colours: tuple[str, ...]) -> Any:
    return np.array([getcolor(colour, "RGBA") for colour in colours], np.float32) / 255
